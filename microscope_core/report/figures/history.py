"""Figures of changes in time: the disturbances within one session, and a parameter from session to session.

A session is one continuous recording of the satellite. Its events are the disturbances that the cleaning found:
glitches (short spikes), leaps (steps), and stretches in which the readings are frozen at one value.
"""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.result import Result
from microscope_core.data.session_result import SessionResult
from microscope_core.report import style

# The seconds in an hour.
_HOUR = 3600.0
# The seconds in a day.
_DAY = 86400.0


def events(session: SessionResult, ax: Axes | None = None) -> Axes:
    """Plot a session's noise amplitude against time, with the events that were found, and return the axes.

    The amplitude is relative to its usual level. One curve is for the low frequencies, where the signals are, and one
    for all frequencies. If the fit weighted louder stretches down, a dashed curve shows the level that it assumed.

    >>> figures.events(result.sessions[-1]).get_ylabel()
    'noise / its usual level'
    """
    ax = style.axes_or_new(ax)
    curves = session.diagnostics.noise_level if session.diagnostics else {}
    if not curves:
        return style.show_placeholder(ax, "The noise was not followed in time.")
    line_styles = ((style.BLUE, "-"), (style.GREY, "-"), (style.BLACK, "--"))
    entries: list[tuple[Artist, str]] = []
    for (name, curve), (colour, dash) in zip(curves.items(), line_styles, strict=False):
        (line,) = ax.plot(np.array(curve.x) / _HOUR, curve.y, color=colour, linestyle=dash, linewidth=1)
        entries.append((line, name))
    highest_level = max(max(curve.y, default=0) for curve in curves.values())
    ax.set_ylim(0, max(2.0, 1.1 * highest_level))

    for kind, colour in (("leap", style.RED), ("frozen", style.GREY)):
        spans = [
            ax.axvspan(event.time / _HOUR, (event.time + event.duration) / _HOUR, color=colour, alpha=0.7)
            for event in session.events
            if event.kind == kind
        ]
        if spans:
            entries.append((spans[0], kind))

    glitch_hours = [event.time / _HOUR for event in session.events if event.kind == "glitch"]
    if glitch_hours:
        # Round the times to a thousandth of the last one, about a pixel, and draw only one mark at each.
        fractions = np.array(glitch_hours) / max(glitch_hours[-1], 1e-9)
        mark_hours = np.unique(np.round(fractions, 3)) * glitch_hours[-1]
        heights = np.full(len(mark_hours), 0.04)  # as a fraction of the axes' height
        (marks,) = ax.plot(mark_hours, heights, "|", color=style.ORANGE, transform=ax.get_xaxis_transform())
        entries.append((marks, f"{len(glitch_hours)} glitches"))
    style.add_legend(ax, entries, columns=3)
    return style.label_axes(ax, "time (h)", "noise / its usual level")


def parameter_history(result: Result, name: str, ax: Axes | None = None) -> Axes:
    """Plot each session's estimate of a parameter, less the overall estimate, against the date. Return the axes.

    >>> figures.parameter_history(result, "offcentring_x").get_xlabel()
    'days since the first session'
    """
    ax = style.axes_or_new(ax)
    dated_sessions = [(session.start, session) for session in result.sessions if session.start is not None]
    points = [(start, session.parameters[name]) for start, session in dated_sessions if name in session.parameters]
    if not points:
        return style.show_placeholder(ax, f"No dated session measured {name}.")
    overall = result.parameters[name]
    first_start = min(start for start, _ in dated_sessions)
    days = np.array([(start - first_start) / _DAY for start, _ in points])
    offsets = np.array([estimate.value - overall.value for _, estimate in points])
    sigmas = np.array([estimate.sigma for _, estimate in points])
    # Plot in units of a power of ten, which the axis's label states.
    extent = np.max(np.abs(offsets) + sigmas) or 1.0
    scale = 10.0 ** np.floor(np.log10(extent))
    band = ax.axhspan(-overall.sigma / scale, overall.sigma / scale, color=style.SKY, alpha=0.45, linewidth=0)
    dots = ax.errorbar(days, offsets / scale, sigmas / scale, fmt="o", color=style.BLUE, markersize=4).lines[0]
    # `result.moving` lists the parameters that change with time, for which the overall value is not the one used.
    dots_label = "session ± σ; the nearest is used" if name in result.moving else "session ± σ"
    style.add_legend(ax, [(band, f"overall, {overall.value:.5g} ± σ"), (dots, dots_label)])
    unit = f"{scale:.0e} {overall.unit}".rstrip()
    return style.label_axes(ax, "days since the first session", f"{name} − overall ({unit})")
