"""The figure of a scan."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.scan import SIGNIFICANT, Scan
from microscope_core.report import style

_CELLS = 1500


def scan(found: Scan, ax: Axes | None = None, *, unit: str = "", frequency_unit: str = "Hz") -> Axes:
    """The highest amplitude and upper limit in each narrow band of a scan, and its significant peaks.

    >>> figures.scan(mc.scan(y, fs=4.0)).get_xlabel()
    'frequency (Hz)'
    """
    ax, order = style.axes_or_new(ax), np.argsort(found.frequencies)
    frequencies = found.frequencies[order]
    edges = np.geomspace(frequencies[0], frequencies[-1], _CELLS)
    starts = np.unique(np.searchsorted(frequencies, edges).clip(max=len(frequencies) - 1))
    entries: list[tuple[Artist, str]] = []
    for values, colour, name in (
        (found.upper_limits, style.GREY, "95 % upper limit"),
        (found.amplitudes, style.BLUE, "amplitude"),
    ):
        highest = np.fmax.reduceat(np.where(np.isfinite(values) & (values > 0), values, np.nan)[order], starts)
        marker = "." if len(starts) < 100 else ""
        entries.append((ax.plot(frequencies[starts], highest, color=colour, linewidth=0.7, marker=marker)[0], name))
    peaks = [peak for peak in found.peaks if peak.false_alarm < SIGNIFICANT]
    for name, marker, colour, chosen in (
        ("peak", "o", style.RED, [peak for peak in peaks if not peak.remark]),
        ("instrument's line", "s", style.GREEN, [peak for peak in peaks if peak.instrument and not peak.image_of]),
        ("image", "x", style.BLACK, [peak for peak in peaks if peak.image_of]),
    ):
        if chosen:
            places = np.array([(peak.frequency, peak.amplitude) for peak in chosen]).T
            entries.append((ax.plot(*places, marker, color=colour, fillstyle="none")[0], name))
    style.logarithmic(ax, "xy")
    style.legend(ax, entries, columns=5)
    style.stamp_verdict(ax, trusted=found.trusted)
    return style.label(ax, f"frequency ({frequency_unit})", f"amplitude ({unit})" if unit else "amplitude")
