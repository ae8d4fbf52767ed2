"""The scan of samples that lie on no one grid: runs, or uneven times."""
