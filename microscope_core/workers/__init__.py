"""Run independent jobs in other processes or on a Dask cluster, and report the real cause when those fail."""
