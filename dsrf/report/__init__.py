"""Figures, tables, the verdict, and the HTML page that holds them."""

from dsrf.report.flows import save_diagnosis_figures
from dsrf.report.page import write_report
from dsrf.report.samples import save_comparison
from dsrf.report.verdict import verdict

__all__ = ["save_comparison", "save_diagnosis_figures", "verdict", "write_report"]
