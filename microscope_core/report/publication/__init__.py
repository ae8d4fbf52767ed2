"""The folder that `microscope publish` writes for a paper: tables, figures, LaTeX macros and references.

`folder.py` is the entry. `tables.py` chooses what each table holds, and `table_files.py` sets several results side by
side and writes them. `figures.py` draws the figures, and `documents.py` writes the macros, references and notes.
"""
