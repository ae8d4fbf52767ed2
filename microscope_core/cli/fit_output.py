"""What `microscope fit` prints: a JSON document, or the same as a table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import typer

from microscope_core.cli import terminal
from microscope_core.data.problem import Fit
from microscope_core.data.result import shown
from microscope_core.io.stored.documents import FORMAT
from microscope_core.io.tables.sampling import Column
from microscope_core.series.observations import Observations
from microscope_core.series.quoted import quoted
from microscope_core.series.regressors import Regressor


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
        "notes": fit.notes,
    }


def print_fit(document: dict[str, Any]) -> None:
    estimates = [*document["parameters"].items(), *document["derived"].items()]
    rows = [(name, shown(one["value"], one["sigma"]), f"{one['sigma']:.1e}", one["unit"]) for name, one in estimates]
    terminal.print_table(("parameter", "value", "σ", "unit"), rows)
    summary = f"{document['method']}, on {document['samples']} samples of which {document['missing']} are missing."
    typer.echo(terminal.printable(summary))
