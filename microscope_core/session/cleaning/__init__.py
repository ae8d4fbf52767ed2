"""The cleaning that only the mission's sessions get. The search that any series can use is in `series/cleaning`."""
