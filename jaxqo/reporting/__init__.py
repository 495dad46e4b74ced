"""Figures, comparisons and the HTML report."""
