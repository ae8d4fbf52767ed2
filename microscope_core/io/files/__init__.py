"""Low-level file access: ZIP archives, compression, NetCDF, HDF5 and .npy files, text encodings and atomic writes.

Nothing here knows about the mission. The readers of its sessions and of users' tables are both built on this package.
"""
