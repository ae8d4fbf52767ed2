"""The cleaning that only the mission's sessions get. A session is one continuous measurement by the satellite.

Frozen values are masked first (`stuck_samples`), and then outliers, by σ-clipping (`glitch_mask`). `SessionCleaning`
next runs the search for steps, glitches and lines, which suits any series and lives in `series/cleaning`. After the
fit, `estimate_subthreshold_bias` measures what the glitches under the detection threshold may still do.
"""
