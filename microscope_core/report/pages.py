"""Writing report.html, a self-contained page on the result of `microscope run` or `microscope compare`.

Each figure is drawn by `report.figures` and embedded as SVG. The sentences and tables come from `report.wording`, and
the layout from the Jinja templates in templates/.

`run` estimates the Eötvös parameter δ from sessions, the satellite's continuous recordings. Its science sessions, or
their segments, measure δ at the signal's frequency f_EP; the other sessions calibrate the instrument. `compare` makes
a study: a Monte Carlo comparison of methods, with many draws of the data in each scenario.
"""

import io
import json
import operator
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from attrs import evolve, frozen
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from microscope_core.data.estimate import format_value
from microscope_core.data.result import NullTest, Result, parameter_table
from microscope_core.data.session_result import SessionResult
from microscope_core.io.files.atomic import write_text
from microscope_core.io.stored.documents import unstructure
from microscope_core.io.stored.result_folder import REPORT
from microscope_core.report import figures, wording
from microscope_core.report.figures.sweeps import MEASURES, plot_sweep
from microscope_core.report.saving import default_style
from microscope_core.studies.records import Study, describe_cell, study_table
from microscope_core.workers.machine import workers_for
from microscope_core.workers.mapping import open_mapper

# The width of every figure, in inches. It is matplotlib's default.
_WIDTH = 6.4
# In inches: from the x axis down to its label, and from the figure's left edge to the right side of the y axis's label.
_LABEL_DISTANCES = (0.27, 0.18)
# Text stays text in the SVG. No panel has a title, so Matplotlib need not measure the room for one.
_PANEL_SETTINGS: dict[Any, Any] = {"svg.fonttype": "none", "axes.titley": 1.0}
# How many sessions have their spectra at the top of the page, where they fill one row. The others' are further down.
_LEADING_SPECTRA = 2
# The memory, in bytes, to allow for each process that draws figures. It limits the number of such processes.
_MEMORY_PER_WORKER = 250e6
# The fewest draws for which a study shows the quoted variance. The true variance is then known to √(2/200) = 10 %.
_MIN_DRAWS_FOR_VARIANCE = 200
# The most rows (pairs of a method and a parameter) that a scenario may have for that figure, to keep the page short.
_MAX_ROWS_FOR_VARIANCE = 8


@frozen
class _Panel:
    """One figure of the page, with its caption.

    key: the name of the function that drew the figure. It becomes the HTML attribute data-figure.
    title: the caption's bold opening.
    hint: the rest of the caption, which says what to look for.
    svg: the drawing, ready to embed.
    """

    key: str
    title: str
    hint: str
    svg: Markup


def _draw_panel(
    draw: Callable[[Axes], Axes],
    key: str,
    title: str,
    hint: str,
    *,
    left: float = 0.75,
    top: float = 0.3,
    height: float = 3.3,
    bottom: float = 0.5,
) -> _Panel:
    """Call `draw` on new axes, and return the drawing as a panel with the given `key`, `title` and `hint`.

    The margins `left`, `top` and `bottom`, and the figure's `height`, are in inches. They are fixed, because a layout
    that measures the labels would triple the time.
    """
    with default_style(font_size=9), matplotlib.rc_context(_PANEL_SETTINGS):
        figure = Figure(figsize=(_WIDTH, height))
        # The axes' left, bottom, width and height, as fractions of the figure.
        box = (left / _WIDTH, bottom / height, 0.96 - left / _WIDTH, 1 - (top + bottom) / height)
        ax = draw(figure.add_axes(box))
        # Left to itself, Matplotlib lays out every tick label twice more, to place the axes' labels beside them.
        ax.xaxis.set_label_coords(0.5, -_LABEL_DISTANCES[0] / (height - top - bottom))
        ax.yaxis.set_label_coords(-(left - _LABEL_DISTANCES[1]) / (0.96 * _WIDTH - left), 0.5)
        text = io.StringIO()
        no_metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=no_metadata)
    return _Panel(key, title, hint, Markup(_compact_svg(text.getvalue())))


def _compact_svg(document: str) -> str:
    """Return the <svg> element of an SVG document, with shorter coordinates and no white space between its tags."""

    def shorten_path(path: re.Match[str]) -> str:
        """Return a path's data with its coordinates cut to one decimal, and without its line breaks."""
        return re.sub(r"(?<=\.\d)\d+|(?<= )\n", "", path[0])

    svg = document[document.index("<svg") :]
    svg = re.sub(r'<path d="[^"]*', shorten_path, svg)
    return re.sub(r">\s+<", "><", svg)


def _campaign_panels(result: Result) -> list[_Panel]:
    """Return the panels that show all sessions together. The template puts the first two at the top of the page."""

    def draw_result(draw: Callable[[Result, Axes], Axes], title: str, hint: str, **margins: float) -> _Panel:
        return _draw_panel(partial(draw, result), draw.__name__, title, hint, **margins)

    # The figure of the segments needs a row for each of them, and a left margin that fits their shortened names.
    names = [session.name for session in result.sessions if session.science]
    names_margin = min(0.075 * max(map(len, names)) - 0.65, 3) if names else 1
    return [
        draw_result(
            figures.segments,
            "δ in each segment",
            "The band is the combined δ with its statistical error. About two in three of the segments' error bars "
            "should cross the middle of the band.",
            left=names_margin,
            height=max(3.3, 1 + 0.19 * len(names)),
        ),
        draw_result(
            figures.budget,
            "Statistical error",
            "The parts of δ's statistical error that come from the noise and from the uncertainty of each parameter. "
            "If they are independent, they add in quadrature to the total.",
            left=1.5,
        ),
        draw_result(
            figures.precision,
            "Precision of the calibration",
            "Each parameter's σ, divided by the σ that the mission requires of it. A point to the left of the dashed "
            "line meets the requirement, and a red cross does not.",
            left=1.5,
        ),
        draw_result(
            figures.passes,
            "Pass by pass",
            "A pass solves each calibration in turn, with the latest values of the others. Each line is a parameter's "
            "distance from its final value, and should end under the tolerance. The least distance drawn is 0.001σ.",
            top=0.65,
        ),
        draw_result(
            figures.correlations,
            "Correlations",
            "The correlation coefficients of the parameters' errors. A value near ±1 means that the data can hardly "
            "tell two parameters apart. A cell has no number if its magnitude is under 0.05.",
            left=1.5,
            top=0.1,
            bottom=1.2,
            height=4.2,
        ),
    ]


def _session_panels(session: SessionResult) -> list[_Panel]:
    """Return one session's panels, with its spectra first. There are none if the result holds no curves for it."""
    if session.diagnostics is None:
        return []
    # Each entry is the drawing function, the title, the hint, and the top margin in inches.
    contents = (
        (
            figures.spectra,
            "Spectra",
            "Γ1x − Γ2x as recorded, after the corrections, and as the fit's residual with masked samples filled in. "
            "The residual should follow the noise model, or lie a little under it if much is masked.",
            0.3,
        ),
        (
            figures.terms,
            "Systematic terms",
            "The spectrum of each term of the measurement equation. An instrument's term that rises above the noise "
            "model must be well calibrated, or its subtraction leaves an error.",
            0.5,
        ),
        (
            figures.drift,
            "Drift",
            "The slow change of the corrected data, averaged in blocks, with the model fitted to it. The model "
            "should follow the trend of the data.",
            0.3,
        ),
        (
            figures.glitch,
            "Largest glitch",
            "The largest excursion that was masked, with the values that fill the gap. The shaded mask should last "
            "until the ringing after the glitch has died away.",
            0.3,
        ),
        (
            figures.mask_spectrum,
            "Spectrum of the mask",
            "The mask is 1 at a sample that is used, and 0 elsewhere. Its spectrum should have no peak at f_EP. A peak "
            "there means that the glitches or gaps keep step with the signal, and could bias δ.",
            0.3,
        ),
        (
            figures.whitened,
            "Whitened residuals",
            "The range of the whitened residuals against time and, on the right, their distribution. They should stay "
            "within about 5σ, and follow the unit normal (Gaussian) curve.",
            0.3,
        ),
    )
    panels = [
        _draw_panel(partial(draw, session), draw.__name__, title, hint, top=top) for draw, title, hint, top in contents
    ]
    if session.diagnostics.noise_level:
        hint = (
            "The noise's amplitude against time, which stays near 1 if the noise is steady. The leaps and glitches "
            "shown were masked. A dashed curve shows the level by which the fit weighted louder stretches down."
        )
        panels.append(_draw_panel(partial(figures.events, session), "events", "Noise and events", hint, top=0.5))
    return panels


def _history_panels(result: Result) -> list[_Panel]:
    """Return a panel against the date for each parameter that several dated sessions measured.

    δ is left out, because the figure of the segments shows it.
    """
    dated_sessions = [session for session in result.sessions if session.start is not None]
    measurement_counts = Counter(name for session in dated_sessions for name in session.parameters)
    hint = (
        "Each session's estimate, minus the overall value. If the parameter is constant, the points scatter about zero "
        "by their error bars. A trend or a jump suggests that the instrument has changed."
    )
    panels = []
    for name, count in measurement_counts.items():
        if count > 1 and name != result.headline:
            draw = partial(figures.parameter_history, result, name)
            panels.append(_draw_panel(draw, "parameter_history", f"{name} against the date", hint))
    return panels


def _null_test_panel(test: NullTest) -> _Panel:
    """Return the panel of one null test. Its title says if the test failed, or could not be made on all the data."""
    title = test.name
    if not test.passed:
        title += " FAILED"
    elif not test.known:
        title += ", unknown"
    return _draw_panel(partial(figures.null_test, test), "null_test", title, f"{test.finding}.")


def _null_test_panels(result: Result) -> list[_Panel]:
    """Return a panel for each of the result's null tests."""
    return [_null_test_panel(test) for test in result.null_tests]


def _write_page(page: Path, template: str, **context: object) -> Path:
    """Fill the named template with the variables in `context`, write it to `page`, and return that path."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    write_text(page, environment.get_template(template).render(shown=format_value, **context))
    return page


def write_run_report(result: Result, folder: Path, workers: int | None = 1, name: str = REPORT) -> Path:
    """Write the report on a campaign's result as the file `name` in `folder`, and return its path.

    workers: how many processes draw the figures; None for as many as the cores and the memory allow.
    """
    sessions = sorted(result.sessions, key=lambda session: not session.science)  # the science sessions come first
    # The sessions' curves are most of a result, and the panels of the whole campaign need not be sent them.
    outline = evolve(result, sessions=tuple(evolve(session, diagnostics=None) for session in result.sessions))
    overview_jobs = [partial(draw, outline) for draw in (_campaign_panels, _history_panels, _null_test_panels)]
    jobs = [*overview_jobs, *(partial(_session_panels, session) for session in sessions)]
    with open_mapper(workers or workers_for(len(jobs), _MEMORY_PER_WORKER), None) as map_:
        drawn = dict(map_(operator.call, jobs))
    campaign_panels, history_panels, null_panels, *panels_by_index = (drawn[index] for index in range(len(jobs)))
    # Move the spectra of the first sessions from their own sections to the top of the page.
    indices_with_panels = [index for index in range(len(sessions)) if panels_by_index[index]]
    leading_spectra = []
    for index in indices_with_panels[:_LEADING_SPECTRA]:
        panel = panels_by_index[index].pop(0)
        leading_spectra.append(evolve(panel, title=f"Spectra of {sessions[index].name}"))
    return _write_page(
        folder / name,
        "run.html",
        result=result,
        headline=wording.headline(result),
        signals=wording.signal_lines(result),
        summary=wording.summary_lines(result),
        parameters=parameter_table(result),
        segments=wording.segment_table(result),
        panels=[*campaign_panels, *history_panels],
        spectra=leading_spectra,
        null_tests=wording.null_test_table(result),
        conventions=wording.convention_table(result),
        systematics=wording.systematics_table(result),
        corrections=wording.correction_table(result),
        format_dates=wording.format_dates,
        null_panels=null_panels,
        event_table=wording.event_table,
        sessions=[(session, panels_by_index[index]) for index, session in enumerate(sessions)],
        settings=json.dumps(unstructure(result.settings), indent=1, ensure_ascii=False),
    )


def _scenario_panels(study: Study, scenario: str) -> list[_Panel]:
    """Return the panels of one scenario of a study, or none if every draw failed.

    The first compares the methods' precision and speed for the first parameter. Then each method and parameter has a
    histogram of its pulls, (estimate − truth)/σ, and, if there are enough draws, one of its quoted variances.
    """
    rows = [row for row in study.rows if row.scenario == scenario and row.is_final and row.draws]
    if not rows:
        return []
    methods = {row.method for row in rows}
    legend_lines = (len(methods) + 2) // 2  # the methods and the bound, in two columns
    panels = [
        _draw_panel(
            partial(figures.precision_against_time, study, scenario, rows[0].parameter),
            "precision_against_time",
            "Precision against time",
            "The scatter of each method's estimates, against the time that one fit takes. Lower is more precise, and "
            "further left is faster. A dashed line marks the bound, if that is known.",
            top=0.2 + 0.17 * legend_lines,
            height=3.9,
        )
    ]
    for row in rows:
        if not row.pull_rms or row.draws <= 1:
            continue
        title = f"{row.method}: {row.parameter}"
        hint = (
            "The pulls, (estimate − truth)/σ, of the draws. If the method is unbiased and its error bars are right, "
            "they follow the dashed curve, with a mean of 0 and an rms of 1."
        )
        panels.append(_draw_panel(partial(figures.pulls, study, row), "pulls", title, hint))
        if row.draws >= _MIN_DRAWS_FOR_VARIANCE and len(rows) <= _MAX_ROWS_FOR_VARIANCE:
            hint = (
                "The σ² that each draw quotes, divided by the actual variance of the estimates. The histogram should "
                "centre on 1. If it lies to the left, the error bars are too small."
            )
            panels.append(_draw_panel(partial(figures.quoted_variance, study, row), "quoted_variance", title, hint))
    return panels


def _sweep_panels(study: Study, scenario: str) -> list[_Panel]:
    """Return a panel for each measure against each swept key, with the other keys at their first values."""
    rows = [row for row in study.rows if row.scenario == scenario]
    top = 0.2 + 0.17 * ((len({row.method for row in rows}) + 2) // 2)  # room for the legend, in two columns
    panels = []
    for key in rows[0].cell:
        others = describe_cell({other: value for other, value in rows[0].cell.items() if other != key})
        for measure, title in MEASURES.items():
            if any(getattr(row, measure) is not None for row in rows):
                draw = partial(plot_sweep, study, measure, key, {"scenario": scenario})
                hint = f"As {key} varies, with {others}." if others else f"As {key} varies."
                panels.append(_draw_panel(draw, "sweep", title[0].upper() + title[1:], hint, top=top, height=3.1 + top))
    return panels


def write_study_report(study: Study, folder: Path) -> Path:
    """Write the report on a study as report.html in `folder`, and return its path."""
    names = dict.fromkeys(row.scenario for row in study.rows)
    panels_of = _sweep_panels if study.definition.sweep else _scenario_panels
    scenarios = {name: panels_of(study, name) for name in names}
    return _write_page(folder / REPORT, "study.html", study=study, summary=study_table(study), scenarios=scenarios)
