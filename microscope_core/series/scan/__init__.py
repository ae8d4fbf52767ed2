"""The frequency scan: a search of one series for sinusoids, with a generalised least-squares (GLS) periodogram.

`sinusoids.py` is the entry. It runs the one search loop, in `search.py`, and `results.py` turns the outcome into a
`Scan`. The loop fits each significant sinusoid, called a line, so that it hides no weaker one. It works on the two
interfaces of `interfaces.py`, which have two implementations:

- `on_grid/` is for one series on an even grid, or on a clock that drifts a little. It uses FFTs. A campaign's scan
  uses it for each of the satellite's recordings.
- `any_times/` is for uneven times, and for several runs that each have their own grid. It uses non-uniform FFTs.
"""
