"""The report: figures, and the page that shows them. See docs/outputs.md."""

from wtyd.report.figures import Figures
from wtyd.report.page import write_report

__all__ = ["Figures", "write_report"]
