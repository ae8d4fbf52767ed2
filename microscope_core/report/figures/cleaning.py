"""Figures of what the cleaning found, and of the calibration in time."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.result import Result, SessionResult
from microscope_core.report import style

_HOUR, _DAY = 3600.0, 86400.0


def events(session: SessionResult, ax: Axes | None = None) -> Axes:
    """The noise's amplitude against time, over its usual one, with the weighting and the events that were found.

    >>> figures.events(result.sessions[-1]).get_ylabel()
    'noise / its usual level'
    """
    ax = style.axes_or_new(ax)
    curves = session.diagnostics.noise_level if session.diagnostics else {}
    if not curves:
        return style.nothing(ax, "The noise was not followed in time.")
    looks = ((style.BLUE, "-"), (style.GREY, "-"), (style.BLACK, "--"))
    entries: list[tuple[Artist, str]] = [
        (ax.plot(np.array(curve.x) / _HOUR, curve.y, color=colour, linestyle=dash, linewidth=1)[0], name)
        for (name, curve), (colour, dash) in zip(curves.items(), looks, strict=False)
    ]
    ax.set_ylim(0, max(2.0, 1.1 * max(max(curve.y, default=0) for curve in curves.values())))
    for kind, colour in (("leap", style.RED), ("frozen", style.GREY)):
        hours_of = [(e.time / _HOUR, (e.time + e.duration) / _HOUR) for e in session.events if e.kind == kind]
        if spans := [ax.axvspan(start, stop, color=colour, alpha=0.7) for start, stop in hours_of]:
            entries.append((spans[0], kind))
    if hours := [event.time / _HOUR for event in session.events if event.kind == "glitch"]:
        places = np.unique(np.round(np.array(hours) / max(hours[-1], 1e-9), 3)) * hours[-1]  # one mark for each pixel
        ticks = ax.plot(places, np.full(len(places), 0.04), "|", color=style.ORANGE, transform=ax.get_xaxis_transform())
        entries.append((ticks[0], f"{len(hours)} glitches"))
    style.legend(ax, entries, columns=3)
    return style.label(ax, "time (h)", "noise / its usual level")


def parameter_history(result: Result, name: str, ax: Axes | None = None) -> Axes:
    """One parameter as each session measured it, against the date, about its overall value.

    >>> figures.parameter_history(result, "offcentring_x").get_xlabel()
    'days since the first session'
    """
    ax = style.axes_or_new(ax)
    dated = [(session.start, session) for session in result.sessions if session.start is not None]
    points = [(start, session.parameters[name]) for start, session in dated if name in session.parameters]
    if not points:
        return style.nothing(ax, f"No dated session measured {name}.")
    overall, first = result.parameters[name], min(start for start, _ in dated)
    days, offsets, sigmas = np.array([((at - first) / _DAY, e.value - overall.value, e.sigma) for at, e in points]).T
    scale = 10.0 ** np.floor(np.log10(np.max(np.abs(offsets) + sigmas) or 1.0))
    band = ax.axhspan(-overall.sigma / scale, overall.sigma / scale, color=style.SKY, alpha=0.45, linewidth=0)
    dots = ax.errorbar(days, offsets / scale, sigmas / scale, fmt="o", color=style.BLUE, markersize=4).lines[0]
    used = "session ± σ; the nearest is used" if name in result.moving else "session ± σ"
    style.legend(ax, [(band, f"overall, {overall.value:.5g} ± σ"), (dots, used)])
    return style.label(
        ax, "days since the first session", f"{name} − overall ({scale:.0e} {overall.unit}".rstrip() + ")"
    )
