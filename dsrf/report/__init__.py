"""Figures, tables, the verdict, and the HTML page that holds them."""
