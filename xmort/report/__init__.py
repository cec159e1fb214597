"""Pages to hand on: a forecast's report, and the study of Shang and Haberman."""

from xmort.report.reproducing import reproduce
from xmort.report.writing import write_report

__all__ = ["reproduce", "write_report"]
