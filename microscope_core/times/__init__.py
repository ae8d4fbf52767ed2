"""What the times of a series mean: dates, calendars, zones, grids and runs. This package reads no file."""
