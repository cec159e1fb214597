"""Pages to hand on: a forecast's report, and the study of Shang and Haberman."""

from xmort.report.forecast_report import write_report
from xmort.report.paper.reproduce import reproduce

__all__ = ["reproduce", "write_report"]
