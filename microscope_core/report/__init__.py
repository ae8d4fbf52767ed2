"""Figures and the HTML page, drawn from a saved result. The figures are public in `report.figures`."""
