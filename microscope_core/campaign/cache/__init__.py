"""The cache of finished jobs, which lets a repeated or interrupted analysis skip the fits that are already done.

The entries lie in the folder `kept/` under the run's output folder. Each is named by a hash of everything that its job
depends on, so changed data, settings or code give a new name, and no entry ever has to be invalidated.
"""
