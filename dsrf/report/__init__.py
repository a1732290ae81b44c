"""Figures, the verdict and the HTML page."""
