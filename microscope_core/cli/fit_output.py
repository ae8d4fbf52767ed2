"""What `microscope fit` prints: a JSON document, or the same as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import typer
from attrs import asdict, filters

from microscope_core.cli import terminal
from microscope_core.data.problem import Fit
from microscope_core.data.result import shown
from microscope_core.data.runs import Agreement, RunEstimate
from microscope_core.io.stored.documents import FORMAT
from microscope_core.io.tables.sampling import Column
from microscope_core.series.observations import Observations
from microscope_core.series.quoted import quoted
from microscope_core.series.regressors import Regressor

_SIDE_BY_SIDE = 2


def fit_document(
    fit: Fit, terms: Sequence[Regressor], observations: Observations, series: Column, method: str, seed: int
) -> dict[str, Any]:
    rows = zip(terms, fit.values.tolist(), fit.sigmas.tolist(), strict=True)
    timeline = observations.timeline
    return {
        "format": FORMAT,
        "parameters": {term.name: {"value": value, "sigma": sigma, "unit": term.unit} for term, value, sigma in rows},
        "derived": {q.name: {"value": q.value, "sigma": q.sigma, "unit": q.unit} for q in quoted(terms, fit, timeline)},
        "covariance": {"names": list(fit.names), "matrix": fit.covariance.tolist()},
        "method": method,
        "seed": seed,
        "series": series.described,
        "times": timeline.described(),
        "samples": len(observations.y),
        "missing": int(np.isnan(observations.y).sum()),
        "fs": timeline.fs,
        "chi2": float(fit.chi2),
        "dof": float(fit.dof),
        "converged": bool(fit.converged),
        "trusted": fit.trusted,
        "checks": {c.name: {"ratio": c.ratio, "p_value": c.p_value, "widened": c.widened} for c in fit.checks},
        "refitted": fit.refitted,
        "diagnostics": [asdict(diagnostic) for diagnostic in fit.diagnostics],
        "notes": fit.notes,
        "events": [asdict(event) for event in fit.events],
        "noise": _noise_document(fit),
        **({"runs": [_run_document(run, fit) for run in fit.runs]} if fit.runs else {}),
        **({"agreement": {name: asdict(agreed) for name, agreed in fit.agreement.items()}} if fit.runs else {}),
    }


def _run_document(run: RunEstimate, fit: Fit) -> dict[str, Any]:
    rows = zip(fit.names, run.values.tolist(), run.sigmas.tolist(), strict=True)
    parameters = {name: {"value": value, "sigma": sigma} for name, value, sigma in rows if np.isfinite(sigma)}
    return {**asdict(run, filter=filters.exclude("values", "sigmas")), "parameters": parameters}


def _noise_document(fit: Fit) -> dict[str, Any] | None:
    if (model := fit.noise_model) is None:
        return None
    parameters = {name: {"value": value, "sigma": model.sigmas[name]} for name, value in model.values.items()}
    return {"model": model.model, "parameters": parameters, "log_likelihood": model.log_likelihood, "bic": model.bic}


def _print_runs(document: dict[str, Any]) -> None:
    """The parameters that are compared, each in a table of its own if they are too many for one."""
    runs, names = document["runs"], list(document["agreement"])
    for first in range(0, max(len(names), 1), _SIDE_BY_SIDE):
        own, about = names[first : first + _SIDE_BY_SIDE], ("start", "samples", "rms", "spectrum") * (not first)
        rows = []
        for run in runs:
            cells = [f"{run[key]:.3g}" if key == "rms" else str(run[key]) for key in about]
            for one in map(run["parameters"].get, own):
                cells += [shown(one["value"], one["sigma"]), f"{one['sigma']:.1e}"] if one else ["", ""]
            rows.append((run["name"], *cells))
        terminal.print_table(("run", *about, *(title for name in own for title in (name, "σ"))), rows)
    lines = [Agreement(**agreed).described(name) + "\n" for name, agreed in document["agreement"].items()]
    typer.echo(terminal.printable("".join(lines)), nl=bool(lines))


def print_fit(document: dict[str, Any]) -> None:
    if "runs" in document:
        _print_runs(document)
    estimates = [*document["parameters"].items(), *document["derived"].items()]
    rows = [(name, shown(one["value"], one["sigma"]), f"{one['sigma']:.1e}", one["unit"]) for name, one in estimates]
    terminal.print_table(("parameter", "value", "σ", "unit"), rows)
    if noise := document["noise"]:
        parts = [
            (name, shown(one["value"], one["sigma"]), f"{one['sigma']:.1e}")
            for name, one in noise["parameters"].items()
        ]
        terminal.print_table(("noise", "value", "σ"), parts)
        typer.echo(f"Restricted log-likelihood {noise['log_likelihood']:.1f}; BIC {noise['bic']:.1f}, lower is better.")
    summary = f"{document['method']}, on {document['samples']} samples of which {document['missing']} are missing."
    if refitted := ", ".join(document["refitted"]):
        summary += f" Refitted over noise models: {refitted}."
    typer.echo(terminal.printable(summary))
