"""Reading life tables and counts from files.

``pipeline`` runs the steps. ``sources`` goes through the caller's arguments, and ``files`` gives
the bytes at each path. One of the ``formats`` turns them into ``Records``, or into sheets of cells,
in which ``layout`` finds the records with the help of ``vocabulary``. ``dataset`` then applies the
options, builds the arrays and makes the life table.
"""

from xmort.io.reading.api import read, read_counts, read_table
from xmort.io.reading.inspection import Inspection, inspect

__all__ = ["Inspection", "inspect", "read", "read_counts", "read_table"]
