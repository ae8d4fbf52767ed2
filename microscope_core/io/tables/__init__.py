"""Read the tables that users give to `fit`, `scan` and `fill`: text, `.npy`, NetCDF and HDF5 files.

`reader.py` opens a file as a `Table`, whose columns are found by name or by number. `sampling.py` then reads the
table's times and places its rows on a grid, on which absent rows are gaps. docs/tables.md lists what is accepted.
"""
