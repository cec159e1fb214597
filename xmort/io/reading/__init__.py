"""Reading life tables from files.

The stages, in order: ``sources`` gives the bytes of each file; ``cells`` makes a grid of them;
``locating`` finds the table; ``columns``, ``headings`` and ``labelling`` give each value its
labels; ``choosing`` applies the options; ``assembling`` builds a Dataset; and ``converting``
makes the life table. A format that is not a grid has a module of its own.
"""

from xmort.io.reading.api import read, read_table
from xmort.io.reading.inspection import Inspection, inspect

__all__ = ["Inspection", "inspect", "read", "read_table"]
