"""Pages to hand on: a forecast's report, and the study of Shang and Haberman."""

from xmort.report.forecast import write_report
from xmort.report.paper import reproduce

__all__ = ["reproduce", "write_report"]
