"""What `microscope fit` prints: a JSON document, or tables of the same numbers.

`fit_document` builds the document, whose keys docs/formats.md describes. `print_fit` makes its tables from that
document, so the two forms cannot disagree. A run is one of several separate recordings that were fitted together.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import typer
from attrs import asdict, filters

from microscope_core.cli import terminal
from microscope_core.data.estimate import format_value
from microscope_core.data.problem import Fit
from microscope_core.data.runs import Agreement, RunEstimate
from microscope_core.io.stored.documents import FORMAT
from microscope_core.io.tables.sampling import Column
from microscope_core.series.derived import derived_quantities
from microscope_core.series.observations import Observations
from microscope_core.series.regressors import Regressor

# How many parameters share one table of the runs. More would make the table too wide for a terminal.
_PARAMETERS_PER_TABLE = 2
# The keys that describe a run itself. They are columns of the first table of the runs only.
_RUN_DESCRIPTION = ("start", "samples", "rms", "spectrum")


def fit_document(
    fit: Fit, terms: Sequence[Regressor], observations: Observations, series: Column, method: str, seed: int
) -> dict[str, Any]:
    """Return the fit and a description of its input, as the document that --json prints.

    terms: the regressors, in the order of the fit's values.
    series: the column that was fitted.
    method: the name of the estimator, with that of its gap filler if it has one.
    """
    timeline = observations.timeline
    parameters = {
        term.name: {"value": value, "sigma": sigma, "unit": term.unit}
        for term, value, sigma in zip(terms, fit.values.tolist(), fit.sigmas.tolist(), strict=True)
    }
    # Derived quantities are the amplitude and phase of each sinusoid, and the trends per year.
    derived = {
        quantity.name: {"value": quantity.value, "sigma": quantity.sigma, "unit": quantity.unit}
        for quantity in derived_quantities(terms, fit, timeline)
    }
    checks = {
        check.name: {"ratio": check.ratio, "p_value": check.p_value, "widened": check.widened} for check in fit.checks
    }
    document: dict[str, Any] = {
        "format": FORMAT,
        "parameters": parameters,
        "derived": derived,
        "covariance": {"names": list(fit.names), "matrix": fit.covariance.tolist()},
        "method": method,
        "seed": seed,
        "series": series.description,
        "times": timeline.describe(),
        "samples": len(observations.y),
        "missing": int(np.isnan(observations.y).sum()),
        "fs": timeline.fs,
        "chi2": float(fit.chi2),
        "dof": float(fit.dof),
        "converged": bool(fit.converged),
        "trusted": fit.trusted,
        "checks": checks,
        "refitted": fit.refitted,
        "diagnostics": [asdict(diagnostic) for diagnostic in fit.diagnostics],
        "notes": fit.notes,
        "events": [asdict(event) for event in fit.events],
        "noise": _noise_document(fit),
    }
    if fit.runs:
        document["runs"] = [_run_document(run, fit) for run in fit.runs]
        document["agreement"] = {name: asdict(agreement) for name, agreement in fit.agreement.items()}
    return document


def _run_document(run: RunEstimate, fit: Fit) -> dict[str, Any]:
    """Return one run's description, and its own estimates of the parameters that it can measure alone."""
    rows = zip(fit.names, run.values.tolist(), run.sigmas.tolist(), strict=True)
    parameters = {name: {"value": value, "sigma": sigma} for name, value, sigma in rows if np.isfinite(sigma)}
    description = asdict(run, filter=filters.exclude("values", "sigmas"))
    return {**description, "parameters": parameters}


def _noise_document(fit: Fit) -> dict[str, Any] | None:
    """Return the fit's parametric noise model with its parameters and scores, or None if the fit has no such model."""
    model = fit.noise_model
    if model is None:
        return None
    parameters = {name: {"value": value, "sigma": model.sigmas[name]} for name, value in model.values.items()}
    return {"model": model.model, "parameters": parameters, "log_likelihood": model.log_likelihood, "bic": model.bic}


def _estimate_cells(estimate: dict[str, Any]) -> tuple[str, str]:
    """Return two table cells: the estimate's value, rounded to suit its σ, and that σ."""
    return format_value(estimate["value"], estimate["sigma"]), f"{estimate['sigma']:.1e}"


def _print_run_table(runs: Sequence[dict[str, Any]], description_keys: Sequence[str], names: Sequence[str]) -> None:
    """Print a row for each run: its entries under `description_keys`, then its estimates of the parameters `names`."""
    header = ["run", *description_keys]
    for name in names:
        header += [name, "σ"]
    rows = []
    for run in runs:
        row = [run["name"]]
        row += [f"{run[key]:.3g}" if key == "rms" else str(run[key]) for key in description_keys]
        for name in names:
            estimate = run["parameters"].get(name)
            row += _estimate_cells(estimate) if estimate else ("", "")
        rows.append(row)
    terminal.print_table(header, rows)


def _print_runs(document: dict[str, Any]) -> None:
    """Print each run's own estimates, a few parameters to a table, and then the χ² tests of their agreement."""
    runs = document["runs"]
    names = list(document["agreement"])
    _print_run_table(runs, _RUN_DESCRIPTION, names[:_PARAMETERS_PER_TABLE])
    for first in range(_PARAMETERS_PER_TABLE, len(names), _PARAMETERS_PER_TABLE):
        _print_run_table(runs, (), names[first : first + _PARAMETERS_PER_TABLE])
    lines = [Agreement(**fields).describe(name) + "\n" for name, fields in document["agreement"].items()]
    typer.echo(terminal.printable("".join(lines)), nl=bool(lines))


def print_fit(document: dict[str, Any]) -> None:
    """Print a document from `fit_document` as tables of the runs, the parameters and the noise, and a summary line."""
    if "runs" in document:
        _print_runs(document)
    estimates = [*document["parameters"].items(), *document["derived"].items()]
    rows = [(name, *_estimate_cells(estimate), estimate["unit"]) for name, estimate in estimates]
    terminal.print_table(("parameter", "value", "σ", "unit"), rows)
    noise = document["noise"]
    if noise:
        noise_rows = [(name, *_estimate_cells(estimate)) for name, estimate in noise["parameters"].items()]
        terminal.print_table(("noise", "value", "σ"), noise_rows)
        typer.echo(f"Restricted log-likelihood {noise['log_likelihood']:.1f}; BIC {noise['bic']:.1f}, lower is better.")
    summary = f"{document['method']}, on {document['samples']} samples of which {document['missing']} are missing."
    refitted = ", ".join(document["refitted"])
    if refitted:
        summary += f" Refitted over noise models: {refitted}."
    typer.echo(terminal.printable(summary))
