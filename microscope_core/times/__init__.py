"""Interpret the times of a series: dates, calendars, time zones, grids and runs. This package reads no file.

The work has two stages:

1. A column of times becomes a `Times` (`time_axis.py`), which holds one number for each row. Dates are parsed by
   `written_dates.py` if they are text, by `numeric_dates.py` if they are numbers such as 20210608, and by `cf_times.py`
   if they come from a NetCDF or HDF5 file.
2. The `Times` becomes a `Timeline` (`timeline.py`, `runs.py`), which sorts the rows and places them on a grid, so that
   absent rows become gaps.
"""
