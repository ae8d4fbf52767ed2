"""The figure of a scan, which is a search for a sinusoid at each of many frequencies (a periodogram)."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.scan import DETECTION_FALSE_ALARM, Scan
from microscope_core.report import style

# The most frequency bands that are drawn, evenly spaced in log frequency. There is about one for each pixel.
_MAX_BANDS = 1500
# With fewer bands than this, each is marked by a dot, so that a scan of a few chosen frequencies can be seen.
_FEW_BANDS = 100


def scan(found: Scan, ax: Axes | None = None, *, unit: str = "", frequency_unit: str = "Hz") -> Axes:
    """Plot a scan's amplitudes and upper limits against frequency, mark its significant peaks, and return the axes.

    Each curve shows its highest value in each narrow band of frequency, so that no peak is lost. A peak is marked as
    an "image" if it is an alias of a stronger peak, caused by the gaps.

    unit, frequency_unit: the units of the amplitudes and of the frequencies, for the labels.

    >>> figures.scan(mc.scan(y, fs=4.0)).get_xlabel()
    'frequency (Hz)'
    """
    ax = style.axes_or_new(ax)
    order = np.argsort(found.frequencies)
    frequencies = found.frequencies[order]
    edges = np.geomspace(frequencies[0], frequencies[-1], _MAX_BANDS)
    band_starts = np.unique(np.searchsorted(frequencies, edges).clip(max=len(frequencies) - 1))
    band_marker = "." if len(band_starts) < _FEW_BANDS else ""
    entries: list[tuple[Artist, str]] = []
    for values, colour, name in (
        (found.upper_limits, style.GREY, "95 % upper limit"),
        (found.amplitudes, style.BLUE, "amplitude"),
    ):
        # A logarithmic axis can show only finite, positive values. fmax passes over the NaN that replaces the others.
        highest = np.fmax.reduceat(np.where(np.isfinite(values) & (values > 0), values, np.nan)[order], band_starts)
        (line,) = ax.plot(frequencies[band_starts], highest, color=colour, linewidth=0.7, marker=band_marker)
        entries.append((line, name))
    peaks = [peak for peak in found.peaks if peak.false_alarm < DETECTION_FALSE_ALARM]
    for name, marker, colour, chosen in (
        ("peak", "o", style.RED, [peak for peak in peaks if not peak.remark]),
        ("instrument's line", "s", style.GREEN, [peak for peak in peaks if peak.instrument and not peak.image_of]),
        ("image", "x", style.BLACK, [peak for peak in peaks if peak.image_of]),
    ):
        if chosen:
            x, y = np.array([(peak.frequency, peak.amplitude) for peak in chosen]).T
            (marks,) = ax.plot(x, y, marker, color=colour, fillstyle="none")
            entries.append((marks, name))
    style.set_log_scale(ax, "xy")
    style.add_legend(ax, entries, columns=5)
    style.stamp_verdict(ax, trusted=found.trusted)
    return style.label_axes(ax, f"frequency ({frequency_unit})", f"amplitude ({unit})" if unit else "amplitude")
