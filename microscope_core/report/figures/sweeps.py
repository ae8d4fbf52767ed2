"""Figures of a sweep: a Monte Carlo study in which a key of the data, or an option of a method, takes several values.

A cell is one point of the sweep's grid. A row of the study sums up one parameter, for one method in one cell.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from microscope_core.data.settings import Option
from microscope_core.errors import InputError
from microscope_core.report import style
from microscope_core.studies.records import Row, Statistic, Study, TrueSpectrum, describe_cell

# The label of each measure that can be drawn, by its field in `Row`.
MEASURES = {
    "scatter": "scatter",
    "bias": "bias",
    "sigma": "the method's own σ",
    "checked_sigma": "the σ after its check",
    "pull_rms": "pull rms",
    "coverage": "coverage of ±σ",
    "excess": "excess over the best fit (σ)",
    "leakage": "recovered / true spectrum",
    "failed": "failed draws",
    "seconds": "time for one fit (s)",
}
# The value that a perfect method would have, for the measures that have a fixed one.
_IDEAL = {"bias": 0.0, "pull_rms": 1.0, "coverage": 0.683, "leakage": 1.0}
# The measures whose ideal is the best possible error.
_BOUNDED = ("scatter", "sigma", "checked_sigma")
# An axis is logarithmic if its positive values span more than this factor.
_MAX_LINEAR_RANGE = 20
# The most intervals between the ticks of a linear axis. Ticks take most of the time that a figure needs.
_MAX_TICKS = 5


def sweep(
    study: Study, measure: str = "scatter", key: str | None = None, ax: Axes | None = None, **fixed: Option
) -> Axes:
    """Plot a measure of each method against a swept key, with its Monte Carlo errors, and return the axes.

    The line "bound" is the error of generalised least squares in the true spectrum.

    measure: scatter, bias, sigma, checked_sigma, pull_rms, coverage, excess, leakage, failed or seconds.
    key: the swept key. By default it is the first.
    fixed: the values of the other swept keys, and the `scenario` and the `parameter`. By default each has its first.

    >>> import microscope_core as mc
    >>> from microscope_core.report import figures
    >>> series = {"spectrum": {"white": 1.0}, "samples": 400}
    >>> study = mc.compare(methods=["ols"], series=series, sweep={"gap_fraction": [0, 0.5]}, seeds=5, workers=1)
    >>> ax = figures.sweep(study, "scatter")
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('gap_fraction', 'scatter of cos')
    """
    key = key or next(iter(study.definition.sweep), "")
    if measure not in MEASURES or key not in study.definition.sweep:
        raise InputError(
            f"Cannot draw {measure!r} against {key!r}. The measures are {', '.join(MEASURES)}, and the study sweeps "
            f"{', '.join(study.definition.sweep) or 'nothing'}."
        )
    return plot_sweep(study, measure, key, fixed, style.axes_or_new(ax))


def plot_sweep(
    study: Study, measure: str, key: str, fixed: Mapping[str, Option], ax: Axes, legend: bool = True
) -> Axes:
    """Draw the figure of `sweep`. `legend` is false for a panel that shares the legend of another."""
    rows = _rows_along(study, key, fixed)
    positions = _positions_of([row.cell[key] for row in rows])
    entries: list[tuple[Artist, str]] = []
    drawn: list[float] = []
    for method, line_style in zip(_methods_of(study), style.line_styles(), strict=False):
        points = sorted(_points([row for row in rows if row.method == method], measure, key, positions))
        if points:
            x, y, errors = np.array(points).T
            (line,) = ax.plot(x, y, markersize=4, linewidth=1.2, **line_style)
            # A logarithmic axis could not show a bar that reaches zero.
            lower = y - errors if measure == "bias" else np.maximum(y - errors, y / 3)
            ax.vlines(x, lower, y + errors, color=line.get_color(), linewidth=0.8)
            entries.append((line, method))
            drawn += y.tolist()
    if not entries:
        return style.show_placeholder(ax, f"The {MEASURES[measure]} is not known here.")

    bounds = {positions[row.cell[key]]: row.bound for row in rows if row.bound and measure in _BOUNDED}
    if bounds:
        x, y = np.array(sorted(bounds.items())).T
        entries.append((ax.plot(x, y, "_--", color=style.GREY, linewidth=2, zorder=1)[0], "bound"))
    if measure in _IDEAL:
        ax.axhline(_IDEAL[measure], color=style.GREY, linestyle="--", linewidth=1, zorder=1)
    ax.locator_params(nbins=_MAX_TICKS)
    # Each label holds its own power of ten, because a common one above the axes would run into the legend.
    ax.yaxis.set_major_formatter("{x:.3g}")
    if _spans_decades(drawn):
        style.set_log_scale(ax, "y")
    if any(isinstance(value, str | bool) for value in positions):
        ax.set_xticks(list(positions.values()), [str(value) for value in positions], parse_math=False)
    elif _spans_decades(list(positions.values())):
        style.set_log_scale(ax, "x")
    if legend:
        style.add_legend(ax, entries, columns=_legend_columns(entries))
    parameter = next((row.parameter for row in rows if row.parameter), "")
    is_of_parameter = measure in (*_BOUNDED, "bias")
    return style.label_axes(ax, key, f"{MEASURES[measure]} of {parameter}" if is_of_parameter else MEASURES[measure])


def recovered_spectra(study: Study, truth: TrueSpectrum | None = None, ax: Axes | None = None) -> Axes:
    """Plot each method's noise spectrum, as its median over the draws, beside the true one. Return the axes.

    truth: one of `study.spectra`, which has one for each cell of a sweep. By default it is the last.

    With `study` from `help(microscope_core.report.figures)`:

    >>> figures.recovered_spectra(study).get_xlabel()
    'frequency (Hz)'
    """
    ax = style.axes_or_new(ax)
    if not study.spectra:
        return style.show_placeholder(ax, "The true spectrum is not known.")
    return plot_spectra(study, truth or study.spectra[-1], ax)


def plot_spectra(study: Study, truth: TrueSpectrum, ax: Axes, legend: bool = True) -> Axes:
    """Draw the figure of `recovered_spectra`. `legend` is false for a panel that shares the legend of another."""
    draws = [draw for draw in study.draws if (draw.scenario, draw.cell) == (truth.scenario, truth.cell)]
    (true_line,) = ax.plot(truth.frequencies, np.sqrt(truth.density), color=style.GREY, linewidth=4)
    entries: list[tuple[Artist, str]] = []
    for method, line_style in zip(_methods_of(study), style.line_styles(marker=""), strict=False):
        spectra = [draw.spectrum for draw in draws if draw.method == method and draw.spectrum]
        if spectra:
            amplitudes = np.sqrt(np.median(spectra, axis=0))
            entries.append((ax.plot(truth.frequencies, amplitudes, linewidth=1.1, **line_style)[0], method))
    is_measured = "background" in study.definition.series or "background" in study.definition.sweep
    entries.append((true_line, "the whole series" if is_measured else "truth"))
    style.set_log_scale(ax, "xy")
    if legend:
        style.add_legend(ax, entries, columns=_legend_columns(entries))
    ax.text(0.02, 0.02, describe_cell(truth.cell), transform=ax.transAxes, fontsize="small", parse_math=False)
    return style.label_axes(ax, "frequency (Hz)", "noise (unit/√Hz)")


def slices_across(study: Study, key: str) -> list[dict[str, Option]]:
    """Return each choice of a scenario and of the other swept keys, along which `key` varies."""
    choices = [
        {"scenario": row.scenario, **{other: value for other, value in row.cell.items() if other != key}}
        for row in study.rows
        if key in row.cell
    ]
    return list({repr(choice): choice for choice in choices}.values())


def _methods_of(study: Study) -> list[str]:
    """Return the labels of the study's methods, in the order that gives each the same style in every figure."""
    return list(dict.fromkeys(row.method for row in study.rows if row.is_final))


def _rows_along(study: Study, key: str, fixed: Mapping[str, Option]) -> list[Row]:
    """Return the rows of one parameter in which only `key` varies. A row without estimates has no parameter."""
    rows = [row for row in study.rows if key in row.cell and row.is_final]
    wanted = {**slices_across(study, key)[0], **fixed}
    parameter = wanted.pop("parameter", None)
    rows = [row for row in rows if wanted.items() <= {"scenario": row.scenario, **row.cell}.items()]
    parameter = parameter or next((row.parameter for row in rows if row.parameter), "")
    return [row for row in rows if row.parameter in (parameter, "")]


def _positions_of(values: Sequence[Option]) -> dict[Option, float]:
    """Return the place of each value on the horizontal axis. Values that are not numbers are evenly spaced."""
    distinct = list(dict.fromkeys(values))
    if any(isinstance(value, str | bool) for value in distinct):
        return {value: float(place) for place, value in enumerate(distinct)}
    return {value: float(value) for value in distinct}


def _points(rows: Sequence[Row], measure: str, key: str, positions: Mapping[Option, float]) -> list[tuple[float, ...]]:
    """Return the position, the value and the error of a measure in each row that has it."""
    points = []
    for row in rows:
        value: Any = getattr(row, measure)
        if value is not None and (row.draws or row.failed):
            statistic = value if isinstance(value, Statistic) else Statistic(value, None)
            points.append((positions[row.cell[key]], statistic.value, statistic.error or 0.0))
    return list(points)


def _spans_decades(values: Sequence[float]) -> bool:
    """Return whether the values need a logarithmic axis."""
    return min(values) > 0 and max(values) > _MAX_LINEAR_RANGE * min(values)


def _legend_columns(entries: Sequence[tuple[Artist, str]]) -> int:
    """Return how many columns of these names fit above a figure."""
    return 2 if max(len(name) for _, name in entries) > 20 else 3
