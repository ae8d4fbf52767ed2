"""The figures of a publication, each as a PDF file with a CSV file of its data. Each result has a panel of its own.

δ is the violation of the equivalence principle (EP) that a result measures, from a signal at the frequency f_EP. An EP
segment is a stretch of data that measures δ. Each function `_draw_…` draws one result and returns the rows of its data.
"""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from attrs import frozen
from matplotlib.axes import Axes

from microscope_core.data.arrays import Floats
from microscope_core.data.result import Result
from microscope_core.data.session_result import SessionResult
from microscope_core.io.files.csv_table import Cell, write_csv
from microscope_core.report import figures, style
from microscope_core.report.figures.robustness import plot_shifts
from microscope_core.report.publication.entries import DELTA_UNIT, Entry, marks_of_all
from microscope_core.report.publication.tables import segment_name
from microscope_core.report.saving import default_style, new_figure, save_figure

# The rows of a figure's data, each by the names of its columns.
Rows = list[dict[str, Cell]]

# The width and the height of one panel, in inches. It fills a column of a journal's page at 85 %.
_PANEL_SIZE = (4.0, 3.0)
# The height of one row of a forest plot, in inches.
_ROW_HEIGHT = 0.17
# The most panels side by side.
_MAX_COLUMNS = 2
# The label of an axis that shows an amplitude spectral density.
_AMPLITUDE_LABEL = "amplitude (m/s²/√Hz)"
# The label of the residual's spectrum among a segment's stored curves.
_RESIDUAL = "masked, filled, less the fit"


@frozen
class FigureKind:
    """The definition of one figure.

    name: the stem of its two files.
    caption: its caption in the sample document, as LaTeX.
    draw: draws one result on the axes and returns its data, which is empty if the result has nothing to show.
    row_count: returns the number of rows that a result's panel needs, if it is a forest plot.
    """

    name: str
    caption: str
    draw: Callable[[Entry, Axes], Rows]
    row_count: Callable[[Entry], int] = lambda _: 0


@default_style(font_size=8)
def write_figure(kind: FigureKind, entries: Sequence[Entry], folder: Path) -> bool:
    """Write the figure's two files to `folder`. Return False, and write nothing, if no result has anything to show."""
    columns = min(len(entries), _MAX_COLUMNS)
    rows = -(-len(entries) // columns)
    width, height = _PANEL_SIZE
    most_rows = max(map(kind.row_count, entries))
    if most_rows:  # a forest plot also needs room for its names
        width *= 1.3
        height = max(0.7 * height, 1.2 + _ROW_HEIGHT * most_rows)
    figure = new_figure(columns * width, rows * height)
    marks = marks_of_all(entries)
    data: Rows = []
    for number, entry in enumerate(entries, 1):
        ax = figure.add_subplot(rows, columns, number)
        own = kind.draw(entry, ax)
        if not own:
            style.show_placeholder(ax, "This result has nothing to show here.")
        title = f"{entry.label}: {entry.marks}" if entry.marks else entry.label
        ax.set_title(title, pad=16, parse_math=False, color=style.RED if entry.marks else style.BLACK)
        data += [{"result": entry.label, **row, "marks": marks} for row in own]
    if not data:
        return False
    save_figure(figure, folder / f"{kind.name}.pdf", title=marks)
    write_csv(folder / f"{kind.name}.csv", list(data[0]), data)
    return True


def _science_segments(result: Result) -> list[SessionResult]:
    """Return the segments that measure δ, in order of date."""
    segments = [one for one in result.sessions if one.science and result.headline in one.parameters]
    return sorted(segments, key=lambda segment: segment.start or 0.0)


def _draw_segments(entry: Entry, ax: Axes) -> Rows:
    """Draw each EP segment's δ over a band for the combined δ."""
    result = entry.result
    if result.headline is None:
        return []
    figures.segments(result, ax)
    estimates = {segment_name(one): one.parameters[result.headline] for one in _science_segments(result)}
    estimates["all segments"] = result.parameters[result.headline]
    return [{"segment": name, "delta": one.value, "sigma": one.sigma} for name, one in estimates.items()]


def cumulative_mean(result: Result) -> tuple[Floats, Floats, Floats]:
    """Return, after each EP segment in turn, the orbits so far, the weighted mean of their δ, and its error.

    The segments have the weights that they have in the campaign's δ. The error from the noise falls as they are added.
    The rest of the statistical error comes from calibrations that they share, and is taken to stay as it is.
    """
    assert result.headline is not None
    segments = _science_segments(result)
    estimates = [segment.parameters[result.headline] for segment in segments]
    if all(segment.weight is not None and segment.weight > 0 for segment in segments):
        weights = np.array([segment.weight for segment in segments], float)
    else:  # the result is of an earlier release, which stored no weights
        weights = np.array([estimate.sigma**-2 for estimate in estimates])
    fractions = np.cumsum(weights) / weights.sum()
    means = np.cumsum(weights * [estimate.value for estimate in estimates]) / np.cumsum(weights)
    total = result.parameters[result.headline].sigma
    noise = min(result.budget.get("noise", total), total)
    return (
        np.cumsum([segment.orbits for segment in segments]),
        means,
        np.sqrt(noise**2 / fractions + total**2 - noise**2),
    )


def _draw_cumulative_mean(entry: Entry, ax: Axes) -> Rows:
    """Draw the mean of δ as the segments are added in order of date."""
    result = entry.result
    if result.headline is None or result.headline in result.settings.per_session:
        return []
    orbits, means, sigmas = cumulative_mean(result)
    ax.axhline(means[-1] / DELTA_UNIT, color=style.GREY, linewidth=0.6)
    ax.errorbar(orbits, means / DELTA_UNIT, sigmas / DELTA_UNIT, fmt="o-", color=style.BLUE, markersize=3, linewidth=1)
    style.label_axes(ax, "orbits so far", "mean δ (units of 1e-15)")
    return [
        {"segment": segment_name(segment), "orbits": float(total), "delta": float(mean), "sigma": float(sigma)}
        for segment, total, mean, sigma in zip(_science_segments(result), orbits, means, sigmas, strict=True)
    ]


def _draw_spectrum(entry: Entry, ax: Axes) -> Rows:
    """Draw the longest EP segment's residual spectrum and noise model, with an inset of its calibrated data at f_EP."""
    result = entry.result
    segments = [segment for segment in _science_segments(result) if segment.diagnostics]
    if not segments or result.headline is None:
        return []
    segment = max(segments, key=lambda one: one.orbits)
    assert segment.diagnostics is not None
    stored = segment.diagnostics.spectra
    curves = {"residual": stored[_RESIDUAL], "noise model": stored["noise model"]}
    points = {label: (np.array(curve.x), np.array(curve.y)) for label, curve in curves.items()}
    (residual_line,) = ax.plot(*points["residual"], color=style.BLUE, linewidth=0.7)
    (model_line,) = ax.plot(*points["noise model"], "--", color=style.BLACK, linewidth=1)
    f_ep = segment.frequencies["f_EP"]
    ax.axvline(f_ep, color=style.GREY, linewidth=0.6, linestyle=":")
    style.set_log_scale(ax, "xy")
    style.add_legend(ax, [(residual_line, f"residual of {segment_name(segment)}"), (model_line, "noise model")])
    style.label_axes(ax, "frequency (Hz)", _AMPLITUDE_LABEL)

    zoom = segment.diagnostics.zoom
    if zoom is not None:
        residual = np.array(zoom.residual_real) + 1j * np.array(zoom.residual_imaginary)
        gravity = np.array(zoom.gravity_real) + 1j * np.array(zoom.gravity_imaginary)
        calibrated = np.abs(residual + segment.parameters[result.headline].value * gravity)
        points["calibrated data near f_EP"] = (np.array(zoom.frequencies), calibrated)
        low, high = ax.get_ylim()
        ax.set_ylim(low, high * (high / low) ** 0.7)  # room for the inset
        inset = ax.inset_axes((0.22, 0.66, 0.5, 0.28))
        inset.plot(1e3 * np.array(zoom.frequencies), 1e12 * calibrated, color=style.BLUE, linewidth=0.7)
        inset.axvline(1e3 * f_ep, color=style.GREY, linewidth=0.6, linestyle=":")
        inset.set_ylim(bottom=0)
        inset.set_title("around f_EP: pm/s²/√Hz against mHz", fontsize=6, pad=2)
        inset.tick_params(labelsize=6)
    return [
        {"segment": segment_name(segment), "curve": label, "frequency": float(frequency), "amplitude": float(amplitude)}
        for label, (frequencies, amplitudes) in points.items()
        for frequency, amplitude in zip(frequencies, amplitudes, strict=True)
    ]


def _draw_histogram(entry: Entry, ax: Axes) -> Rows:
    """Draw the density of all the EP segments' whitened residuals, and the normal one, on a logarithmic scale."""
    histograms = [
        (segment.diagnostics.histogram, segment.samples * (1 - segment.masked))
        for segment in _science_segments(entry.result)
        if segment.diagnostics
    ]
    if not histograms:
        return []
    centres = np.array(histograms[0][0].x)
    counts = [count for _, count in histograms]
    density = np.average([histogram.y for histogram, _ in histograms], axis=0, weights=counts)
    normal = np.exp(-(centres**2) / 2) / np.sqrt(2 * np.pi)
    (measured_line,) = ax.plot(centres, np.where(density > 0, density, np.nan), ".", color=style.BLUE)
    (normal_line,) = ax.plot(centres, normal, color=style.BLACK, linewidth=0.8)
    ax.set_yscale("log")
    ax.set_ylim(0.5 / (sum(counts) * (centres[1] - centres[0])), 1)  # from half a sample in a bin
    style.set_log_scale(ax, "y")
    style.add_legend(ax, [(measured_line, "whitened residuals"), (normal_line, "normal")])
    style.label_axes(ax, "residual (σ)", "probability density")
    return [
        {"residual": float(centre), "density": float(measured), "normal": float(expected)}
        for centre, measured, expected in zip(centres, density, normal, strict=True)
    ]


def _draw_robustness(entry: Entry, ax: Axes) -> Rows:
    """Draw the shift of δ under each variation of the analysis."""
    if entry.robustness is None or not entry.robustness.rows:
        return []
    plot_shifts(entry.robustness, ax)
    return [
        {"variant": row.variant, "shift": row.shift, "shift_sigma": row.shift_sigma} for row in entry.robustness.rows
    ]


# All the figures, in the order of the sample document.
FIGURES = (
    FigureKind(
        "segments",
        r"$\delta$ in each segment. The band is the combined value with its statistical error.",
        _draw_segments,
        lambda entry: len(_science_segments(entry.result)),
    ),
    FigureKind("cumulative_mean", r"The mean of $\delta$ as the segments are added by date.", _draw_cumulative_mean),
    FigureKind(
        "spectrum",
        r"The residual of the longest segment. The inset shows its calibrated data, with the signal, around "
        r"$f_\mathrm{EP}$.",
        _draw_spectrum,
    ),
    FigureKind("histogram", "The whitened residuals of all the segments that test the principle.", _draw_histogram),
    FigureKind(
        "robustness",
        r"The shift of $\delta$ under each variation, with the scatter that noise alone would give it.",
        _draw_robustness,
        lambda entry: len(entry.robustness.rows) if entry.robustness else 0,
    ),
)
