"""report.html: one page that needs nothing beside it."""

import io
import json
import re
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jinja2
import matplotlib.style
from attrs import evolve, frozen
from markupsafe import Markup
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from microscope_core.data.result import Result, SessionResult, parameter_table, shown
from microscope_core.io.files.atomic import write_text
from microscope_core.io.stored.documents import unstructure
from microscope_core.io.stored.result_folder import REPORT
from microscope_core.report import figures, wording
from microscope_core.studies.records import Study, study_table
from microscope_core.workers.machine import workers_for
from microscope_core.workers.mapping import mapper

_WIDTH = 6.4
# The spectra of so many sessions lead the page.
_LEADING_SPECTRA = 2
_MEMORY_TO_DRAW = 250e6  # bytes
# Text stays text, and the same result gives the same page.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "microscope", "font.size": 9}


@frozen
class _Panel:
    key: str
    title: str
    hint: str
    svg: Markup


def _panel(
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
    """Margins are in inches, and fixed: laying out by measurement would triple the time."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the text, with its own fonts
        figure = Figure(figsize=(_WIDTH, height))
        draw(figure.add_axes((left / _WIDTH, bottom / height, 0.96 - left / _WIDTH, 1 - (top + bottom) / height)))
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    svg = text.getvalue()
    svg = re.sub(
        r'<path d="[^"]*', lambda path: re.sub(r"(?<=\.\d)\d+|(?<= )\n", "", path[0]), svg[svg.index("<svg") :]
    )
    return _Panel(key, title, hint, Markup(re.sub(r">\s+<", "><", svg)))


def _run_panels(result: Result) -> list[_Panel]:
    def panel(draw: Callable[[Result, Axes], Axes], title: str, hint: str, **margins: float) -> _Panel:
        return _panel(partial(draw, result), draw.__name__, title, hint, **margins)

    segments = [session.name for session in result.sessions if session.science]
    return [
        panel(
            figures.segments,
            "δ in each segment",
            "About two in three bars should cross the middle of the band.",
            left=min(0.075 * max(map(len, segments), default=0) - 0.65, 3) if segments else 1,
            height=max(3.3, 1 + 0.19 * len(segments)),
        ),
        panel(figures.budget, "Statistical error", "Independent shares add in quadrature to the total.", left=1.5),
        panel(figures.precision, "Precision of the calibration", "Each σ over what the mission requires.", left=1.5),
        panel(
            figures.passes, "Pass by pass", "Every line should end under the tolerance. The floor is 0.001σ.", top=0.65
        ),
        panel(
            figures.correlations,
            "Correlations",
            "Blank cells are under 0.05.",
            left=1.5,
            top=0.1,
            bottom=1.2,
            height=4.2,
        ),
    ]


def _session_panels(session: SessionResult) -> list[_Panel]:
    if session.diagnostics is None:
        return []
    described = (
        (
            figures.spectra,
            "Spectra",
            "The filled residual should follow the noise model, a little under it if much is masked.",
            0.3,
        ),
        (figures.terms, "Systematic terms", "What was subtracted. A term above the noise needs its calibration.", 0.5),
        (figures.drift, "Drift", "The model should follow the slow trend.", 0.3),
        (figures.glitch, "Largest glitch", "The mask should outlast the ringing.", 0.3),
        (figures.mask_spectrum, "Spectrum of the mask", "A line at f_EP means that glitches follow the signal.", 0.3),
        (figures.whitened, "Whitened residuals", "They should stay within about 5σ, and look normal.", 0.3),
    )
    panels = [
        _panel(partial(draw, session), draw.__name__, title, hint, top=top) for draw, title, hint, top in described
    ]
    if session.diagnostics.noise_level:
        hint = "Leaps and glitches are masked, and louder stretches weighted down."
        panels.append(_panel(partial(figures.events, session), "events", "Noise and events", hint, top=0.5))
    return panels


def _history_panels(result: Result) -> list[_Panel]:
    """Of each parameter that several sessions measured. δ has its own figure."""
    measured = Counter(name for session in result.sessions if session.start is not None for name in session.parameters)
    hint = "A steady instrument scatters about the band by its error bars."
    return [
        _panel(partial(figures.parameter_history, result, name), "parameter_history", f"{name} against the date", hint)
        for name, count in measured.items()
        if count > 1 and name != result.headline
    ]


def _write(folder: Path, template: str, **context: object) -> Path:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__), autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    write_text(folder / REPORT, environment.get_template(template).render(shown=shown, **context))
    return folder / REPORT


def write_run_report(result: Result, folder: Path, workers: int | None = 1) -> Path:
    """workers: processes that draw the sessions' figures; None for as many as the machine has room for."""
    sessions = sorted(result.sessions, key=lambda session: not session.science)
    with mapper(workers or workers_for(len(sessions), _MEMORY_TO_DRAW), None) as map_:
        drawn = dict(map_(_session_panels, sessions))
    leading = [index for index in range(len(sessions)) if drawn[index]][:_LEADING_SPECTRA]
    spectra = [evolve(drawn[index].pop(0), title=f"Spectra of {sessions[index].name}") for index in leading]
    return _write(
        folder,
        "run.html",
        result=result,
        headline=wording.headline(result),
        summary=wording.summary(result),
        parameters=parameter_table(result),
        segments=wording.segment_table(result),
        panels=[*_run_panels(result), *_history_panels(result)],
        spectra=spectra,
        null_tests=wording.null_test_table(result),
        conventions=wording.convention_table(result),
        systematics=wording.systematics_table(result),
        null_panels=[
            _panel(
                partial(figures.null_test, test),
                "null_test",
                test.name + (" FAILED" if not test.passed else "" if test.known else ", unknown"),
                f"{test.finding}.",
            )
            for test in result.null_tests
        ],
        event_table=wording.event_table,
        sessions=[(session, drawn[index]) for index, session in enumerate(sessions)],
        settings=json.dumps(unstructure(result.settings), indent=1, ensure_ascii=False),
    )


def write_study_report(study: Study, folder: Path) -> Path:
    scenarios = {}
    for scenario in dict.fromkeys(row.scenario for row in study.rows):
        rows = [row for row in study.rows if row.scenario == scenario and row.is_final and row.draws]
        methods = {row.method for row in rows}
        panels = [
            _panel(
                partial(figures.precision_against_time, study, scenario, row.parameter),
                "precision_against_time",
                "Precision against time",
                "Lower left is better.",
                top=0.2 + 0.17 * ((len(methods) + 2) // 2),
                height=3.9,
            )
            for row in rows[:1]
        ]
        for row in (row for row in rows if row.pull_rms and row.draws > 1):
            title = f"{row.method}: {row.parameter}"
            panels.append(_panel(partial(figures.pulls, study, row), "pulls", title, "Right error bars give rms 1."))
            if row.draws >= 200 and len(rows) <= 8:  # fewer draws do not fix the true variance
                hint = "The quoted variance should centre on the true one."
                panels.append(_panel(partial(figures.quoted_variance, study, row), "quoted_variance", title, hint))
        scenarios[scenario] = panels
    return _write(folder, "study.html", study=study, summary=study_table(study), scenarios=scenarios)
