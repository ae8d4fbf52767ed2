"""Presentation of results: figures, the HTML report, and the sentences and tables that the terminal also prints.

Nothing here fits data, so a report can be drawn again from a saved result. Only `report.figures` is public.
"""
