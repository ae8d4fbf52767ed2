"""Finding, reading and writing measurement sessions in the file format of the MICROSCOPE mission.

A session is one stretch of measurement in one configuration of the satellite, and each quantity that it records is a
channel. Reading goes through these modules in order:

1. `campaign_file` lists the sessions to analyse, which `discovery` finds in a tree of folders and ZIPs.
2. `files` picks one file for each channel, with the help of `names` and `selection`, and checks its header.
3. `reader` reads the values, and `alignment` resamples them onto the dates of the accelerations.

`writer` stores simulated sessions in this format. docs/archive.md says what is known of it, and what is guessed.
"""
