"""What each table of a publication holds. `table_files.py` writes them.

δ is the violation of the equivalence principle (EP) that a result measures. A session is one continuous recording of
the satellite, and a segment is a session or a part of one that is fitted by itself. Each function `_…_rows` returns the
rows of one result, by name, with the cells of the CSV file in SI units.
"""

import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

from microscope_core.data.estimate import decimal_exponent
from microscope_core.data.markup import latex_text
from microscope_core.data.result import requirement_verdict
from microscope_core.data.robustness import status_of
from microscope_core.data.session_result import SessionResult
from microscope_core.io.stored.documents import unstructure
from microscope_core.report.publication.entries import DELTA_UNIT, Entry
from microscope_core.report.publication.table_files import (
    Column,
    Row,
    Table,
    decimals_for,
    typeset_number,
    typeset_with_error,
)
from microscope_core.report.wording import explain_line

# The unit of δ as a power of ten, and as it is written in a heading.
_DELTA_EXPONENT = decimal_exponent(DELTA_UNIT)
_IN_DELTA_UNITS = f"($10^{{{_DELTA_EXPONENT}}}$)"


def segment_name(segment: SessionResult) -> str:
    """Return a segment's name without the instrument's, so that the two instruments' segments share a row."""
    return re.sub("^Session_|_SUEP|_SUREF", "", segment.name)


def _text(heading: str, key: str, *, is_prose: bool = False) -> Column:
    """Return a column that shows the text of one cell."""
    return Column(heading, lambda row: latex_text(str(row.get(key) or "")), "l", is_prose)


def _number(heading: str, key: str, style: str | None = None, unit: float = 1.0) -> Column:
    """Return a column that shows one cell in this `unit`, in a format `style` or else with two significant digits."""

    def typeset(row: Row) -> str:
        """Return the cell's LaTeX."""
        value = row.get(key)
        if not isinstance(value, int | float):
            return ""
        return f"${typeset_number(value / unit) if style is None else format(value / unit, style)}$"

    return Column(heading, typeset)


def _measurement(heading: str, key: str, sigma_key: str, exponent: int | None = None) -> Column:
    """Return a column that shows one cell ± another. `exponent` is as in `typeset_with_error`."""

    def typeset(row: Row) -> str:
        """Return the cell's LaTeX."""
        value = row.get(key)
        sigma = row.get(sigma_key)
        if not (isinstance(value, int | float) and isinstance(sigma, int | float)):
            return ""
        return f"${typeset_with_error(value, sigma, exponent)}$"

    return Column(heading, typeset)


def _session_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each segment that was fitted, and then for each session that was left out."""
    rows: dict[str, Row] = {}
    for segment in entry.result.sessions:
        start, end = segment.dates or ("", "")
        rows[segment_name(segment)] = {
            "purpose": ", ".join(segment.purposes),
            "start": start,
            "end": end,
            "orbits": segment.orbits,
            "f_spin": segment.frequencies.get("f_spin"),
            "masked": segment.masked,
        }
    for session in entry.result.left_out:
        rows.setdefault(re.sub("^Session_|_SUEP|_SUREF", "", session.name), {"purpose": f"left out: {session.cause}"})
    return rows


def _parameter_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each parameter but δ that was estimated or given, beside its requirement and any truth."""
    result = entry.result
    rows: dict[str, Row] = {}
    for name, estimate in result.parameters.items():
        if name == result.headline or (estimate.status == "prior" and not (estimate.value or estimate.sigma)):
            continue
        truth = (result.truth or {}).get(name)
        rows[name] = {
            "value": estimate.value,
            "sigma": estimate.sigma,
            "unit": estimate.unit,
            "source": estimate.status,
            "required": estimate.required,
            "requirement": "" if estimate.required is None else requirement_verdict(estimate, truth),
            "truth": truth,
            "pull": (estimate.value - truth) / estimate.sigma if truth is not None and estimate.sigma else None,
        }
    return rows


def _delta_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each EP segment's own δ."""
    result = entry.result
    rows: dict[str, Row] = {}
    for segment in result.sessions:
        estimate = segment.parameters.get(result.headline or "")
        if segment.science and estimate:
            start = segment.dates[0] if segment.dates else ""
            cells = {"delta": estimate.value, "sigma": estimate.sigma, "weight": segment.weight}
            rows[segment_name(segment)] = {"start": start, "orbits": segment.orbits, **cells}
    return rows


def _result_rows(entry: Entry) -> dict[str, Row]:
    """Return the one row of the result's own δ."""
    result = entry.result
    if result.headline is None:
        return {}
    estimate = result.parameters[result.headline]
    unknown = sum(line.size is None for line in result.systematics)
    cells = {"delta": estimate.value, "sigma": estimate.sigma, "systematic": estimate.systematic}
    return {"all segments": {**cells, "budget": f"INCOMPLETE: {unknown} unknown" if unknown else "complete"}}


def _typeset_total_systematic(row: Row) -> str:
    """Return the LaTeX of δ's systematic error, with as many decimals as its statistical error, as in the macros."""
    systematic = row.get("systematic")
    sigma = row.get("sigma")
    if not (isinstance(systematic, int | float) and isinstance(sigma, int | float)):
        return ""
    return f"${systematic / DELTA_UNIT:.{decimals_for(sigma / DELTA_UNIT)}f}$"


def _statistical_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each part of δ's statistical error."""
    return {name: {"size": size} for name, size in entry.result.budget.items()}


def _systematic_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each source of δ's systematic error."""
    rows: dict[str, Row] = {}
    sized = {line.name for line in entry.result.systematics if line.size is not None}
    for line in entry.result.systematics:
        # A source that is known in only some segments has two lines.
        name = f"{line.name} (other segments)" if line.size is None and line.name in sized else line.name
        while name in rows:
            name += "′"
        if line.size is None:
            state = "unknown"
        elif line.size:
            state = "counted"
        else:
            state = "not seen" if line.upper_bound else "not counted"
        cells = {"size": line.size, "upper_bound": line.upper_bound, "common": line.common}
        rows[name] = {**cells, "state": state, "method": explain_line(line)}
    return rows


def _typeset_systematic(row: Row) -> str:
    """Return the LaTeX of a source's size, or of the upper bound on it."""
    size = row["size"]
    bound = row["upper_bound"]
    if isinstance(bound, float):
        return f"$< {typeset_number(bound / DELTA_UNIT)}$"
    if size is None:
        return "unknown"
    return f"${typeset_number(float(size) / DELTA_UNIT)}$" if size else "not counted"


def _correction_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each term that was subtracted, with the change of δ that this made."""
    result = entry.result
    sigma = result.parameters[result.headline].sigma if result.headline else 1.0
    return {name: {"change": size, "in_sigmas": size / sigma} for name, size in result.corrections.items()}


def _null_test_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each null test."""
    rows: dict[str, Row] = {}
    for test in entry.result.null_tests:
        outcome = "FAILED" if not test.passed else "passed" if test.known else "unknown"
        p_value = None if outcome == "unknown" else test.p_value
        rows[test.name] = {"p_value": p_value, "outcome": outcome, "finding": test.finding}
    return rows


def _robustness_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each variant. The table may have been made blind, so each δ is the result's plus the shift."""
    robustness = entry.robustness
    result = entry.result
    if robustness is None or result.headline is None:
        return {}
    delta = result.parameters[result.headline].value
    return {
        re.sub("Session_|_SUEP|_SUREF", "", row.variant): {
            "delta": None if row.shift is None else delta + row.shift,
            "sigma": row.sigma,
            "shift": row.shift,
            "shift_sigma": row.shift_sigma,
            "pull": row.pull,
            "status": status_of(row, robustness),
        }
        for row in robustness.rows
    }


def _settings_rows(entry: Entry) -> dict[str, Row]:
    """Return a row for each setting that has a value, for the blinding, and for the version of each package."""
    result = entry.result
    values = dict(_flattened(unstructure(result.settings)))
    if result.blinding is not None:
        unblinded = result.blinding.unblinded
        values["blinding"] = "blind" if unblinded is None else f"unblinded on {unblinded.date[:10]}"
    values |= {f"version of {name}": version for name, version in result.plugins.items()}
    return {name: {"value": value} for name, value in values.items()}


def _flattened(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str | float]]:
    """Yield each value of nested tables under its dotted key. Those that are empty are left out."""
    for key, value in document.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple):
            items = {str(number): item for number, item in enumerate(value, 1)}
            yield from _flattened(items, f"{prefix}{key}.")
        elif value is not None and value != "":
            yield f"{prefix}{key}", json.dumps(value) if isinstance(value, bool) else value


_START = Column("start (UTC)", lambda row: latex_text(str(row.get("start") or "")[:16].replace("T", " ")))
_DELTA = _measurement(rf"$\delta$ {_IN_DELTA_UNITS}", "delta", "sigma", _DELTA_EXPONENT)

# All the tables, in the order of the sample document.
TABLES = (
    Table(
        "result",
        r"The Eötvös parameter $\delta$, with its statistical and systematic errors ($1\sigma$).",
        "data",
        _result_rows,
        (
            _measurement(rf"$\delta \pm$ stat. {_IN_DELTA_UNITS}", "delta", "sigma", _DELTA_EXPONENT),
            Column(f"syst. {_IN_DELTA_UNITS}", _typeset_total_systematic),
            _text("budget", "budget"),
        ),
    ),
    Table(
        "sessions",
        "The sessions and segments.",
        "segment",
        _session_rows,
        (
            _text("purpose", "purpose"),
            _START,
            _number("orbits", "orbits", ".1f"),
            _number(r"$f_\mathrm{spin}$ (mHz)", "f_spin", ".2f", 1e-3),
            _number(r"masked (\%)", "masked", ".1f", 0.01),
        ),
    ),
    Table(
        "parameters",
        r"The calibrated parameters beside the precision that is required of them. In a simulation, the pull is the "
        r"distance from the truth in $\sigma$.",
        "parameter",
        _parameter_rows,
        (
            _measurement("value", "value", "sigma"),
            _text("unit", "unit"),
            _text("source", "source"),
            _number(r"required $\sigma$", "required"),
            _text("requirement", "requirement"),
            _number("pull", "pull", "+.1f"),
        ),
    ),
    Table(
        "segments",
        r"$\delta$ in each segment, with its statistical error.",
        "segment",
        _delta_rows,
        (_START, _number("orbits", "orbits", ".1f"), _DELTA, _number("weight", "weight", ".2f")),
    ),
    Table(
        "corrections",
        r"The change of $\delta$ that the subtraction of each term made.",
        "correction",
        _correction_rows,
        (
            _number(f"change {_IN_DELTA_UNITS}", "change", unit=DELTA_UNIT),
            _number(r"in $\sigma$", "in_sigmas", "+z.2f"),
        ),
    ),
    Table(
        "statistical_budget",
        r"The statistical error of $\delta$: the noise, and the uncertainty of each calibration.",
        "source",
        _statistical_rows,
        (_number(rf"$1\sigma$ {_IN_DELTA_UNITS}", "size", unit=DELTA_UNIT),),
    ),
    Table(
        "systematic_budget",
        r"The systematic error of $\delta$. An upper bound is at 95\,\% confidence, and is not counted in the total.",
        "source",
        _systematic_rows,
        (Column(rf"$1\sigma$ {_IN_DELTA_UNITS}", _typeset_systematic), _text("method", "method", is_prose=True)),
    ),
    Table(
        "null_tests",
        "The null tests.",
        "test",
        _null_test_rows,
        (_number("$p$", "p_value"), _text("outcome", "outcome"), _text("finding", "finding", is_prose=True)),
    ),
    Table(
        "robustness",
        r"$\delta$ under variations of the analysis. The error of a shift is its scatter from noise alone.",
        "variant",
        _robustness_rows,
        (_DELTA, _measurement("shift", "shift", "shift_sigma", _DELTA_EXPONENT), _text("status", "status")),
    ),
    Table(
        "settings",
        "The settings of the analysis.",
        "setting",
        _settings_rows,
        (Column("value", lambda row: latex_text(str(row["value"])), "l"),),
    ),
)
