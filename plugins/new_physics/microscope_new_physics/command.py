"""`microscope limits`. It loads with every command, so what is heavy waits until it runs."""

import json
import math
from pathlib import Path
from typing import Annotated, Any

import typer
from attrs import frozen

import microscope_core as mc

FORMAT = 1
_MASSES = (0.0, 1e-14, 3e-14, 1e-13, 3e-13, 1e-12, 3e-12, 1e-11)
# Further than this many σ from zero, δ is a detection, and a bound is not the thing to quote.
_DETECTION = 3.0


def limits(
    result: Annotated[
        Path | None, typer.Argument(help="The --out folder of a run or a sky scan, or its result.json or scan.json.")
    ] = None,
    delta: Annotated[float | None, typer.Option(help="δ, in place of a result.")] = None,
    sigma: Annotated[float | None, typer.Option(help="Its error, 1σ.")] = None,
    systematic: Annotated[float | None, typer.Option(help="A further error, added in quadrature.")] = None,
    charge: Annotated[str, typer.Option(metavar="B-L|B", help="What the force couples to.")] = "B-L",
    mass: Annotated[
        list[float] | None, typer.Option(metavar="EV", help="A mediator's mass; several by default.")
    ] = None,
    density: Annotated[
        float | None, typer.Option(metavar="GEV/CM3", help="Of dark matter, for a scan; 0.4 by default.")
    ] = None,
    confidence: Annotated[float, typer.Option(help="Of each one-sided bound.")] = 0.95,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Save a figure: .png, .svg or .pdf.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """Bound δ, and the coupling of a new force against its mediator's mass; or, from a scan, that of dark matter.

    Example: microscope limits --delta -1.5e-15 --sigma 2.3e-15 --systematic 1.5e-15
    """
    from microscope_new_physics.bounds import one_sided_bounds
    from microscope_new_physics.forces import HBAR_C, coupling_limits
    from microscope_new_physics.matter import charge_named

    if (delta is None, sigma is None) != (result is not None,) * 2:
        raise mc.InputError("Give either a result, or both --delta and --sigma.")
    if min(sigma or 0, systematic or 0) < 0:
        raise mc.InputError("An error is negative. Give --sigma and --systematic as 1σ sizes.")
    if result is not None and _is_scan(result, density is not None):
        from microscope_new_physics.dark_matter import DENSITY
        from microscope_new_physics.exclusion import report

        if systematic is not None:
            raise mc.InputError(f"{result} is a scan, and --systematic is for δ. Leave it out.")
        asked = {"charge": charge_named(charge), "density": DENSITY if density is None else density}
        report(result, mass or (), plot, as_json, {"format": FORMAT}, **asked, confidence=confidence)
        return
    if density is not None:
        raise mc.InputError("--density is for dark matter. Give the --out folder of `microscope scan --signal sky`.")
    measured = _read_delta(result) if result else _Delta(delta or 0.0, sigma or 0.0)
    value, unit, notes = measured.value, measured.unit, list(measured.notes)
    error, charge, masses = math.hypot(measured.error, systematic or 0.0), charge_named(charge), mass or _MASSES
    positive, negative = one_sided_bounds(value, error, confidence)
    if abs(value) > _DETECTION * error:
        notes.append(f"δ is {abs(value) / error:.1f}σ from zero. These bounds assume that it is no detection.")
    options: dict[str, Any] = {"charge": charge, "unit": unit, "confidence": confidence}
    scalar, vector = (coupling_limits(value, error, masses, spin=spin, **options).tolist() for spin in (0, 1))
    rows = [(m, HBAR_C / m if m else math.inf, g1, g0) for m, g1, g0 in zip(masses, vector, scalar, strict=True)]
    if as_json:
        keys = ("mass", "range", "spin_1", "spin_0")
        couplings = [{key: x if math.isfinite(x) else None for key, x in zip(keys, row, strict=True)} for row in rows]
        bounds = {"bounds": {"positive": positive, "negative": negative}, "couplings": couplings, "notes": notes}
        verdict = {"trusted": not measured.doubts, "doubts": measured.doubts}
        document = {"format": FORMAT, "delta": value, "sigma": error, **verdict, **options, **bounds}
        typer.echo(json.dumps(document, indent=2))
    else:
        if measured.doubts:
            typer.echo("NOT TRUSTED: the run's δ may be wrong by more than its error, and so may these limits.")
        typer.echo(f"From δ = {value:.2e} ± {error:.2e}, at {100 * confidence:g} % confidence:")
        typer.echo(f"δ < {positive:.1e} if it is positive, and −δ < {negative:.1e} if it is negative.")
        typer.echo(f"\nThe coupling g to {charge} is under:\nmass (eV)  range (m)  spin 1     spin 0")
        for row in rows:
            typer.echo("".join(f"{x:<11.1e}" for x in row).rstrip())
    for reason in measured.doubts:
        typer.echo(f"NOT TRUSTED: {reason}", err=True)
    for note in notes:
        typer.echo(f"Warning: {note}", err=True)
    if plot is not None:
        from microscope_new_physics.figure import save_limits

        save_limits(plot, value, error, trusted=not measured.doubts, **options)


def _is_scan(path: Path, preferred: bool) -> bool:
    """A folder that holds a run as well stands for the run, unless a scan is `preferred`."""
    if not path.is_dir():
        return path.name.lower() in ("scan.json", "scan.csv")
    if not (path / "scan.json").is_file():
        return False
    if preferred or not (path / "result.json").is_file():
        return True
    typer.echo(f"These limits are from the run. For those from the scan, give {path / 'scan.json'}.", err=True)
    return False


@frozen
class _Delta:
    """δ, its total error and the instrument, with the warnings and the doubts that its limits inherit."""

    value: float
    error: float
    unit: str = "SUEP"
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def _read_delta(path: Path) -> _Delta:
    result = mc.load_result(path)
    if result.headline is None:
        raise mc.InputError(f"{path} has no δ: its campaign had no EP session.")
    if not result.converged:
        raise mc.AnalysisError(f"{path} did not converge, so its δ bounds nothing. Mend that run first.")
    estimate, notes = result.parameters[result.headline], []
    if estimate.systematic is None:
        notes.append("The result has no systematic error. Give one with --systematic, or run it again.")
    if result.warnings:
        notes.append(f"The run gave {len(result.warnings)} warning(s). Read them in its report before you quote these.")
    if result.injection and result.injection.added:
        raise mc.InputError(f"{path} holds a fake violation. Run it again without --inject.")
    unit = "SUREF" if any("SUREF" in session.name.upper() for session in result.sessions) else "SUEP"
    doubts = tuple(diagnostic.message for diagnostic in result.diagnostics if diagnostic.doubt)
    return _Delta(estimate.value, math.hypot(estimate.sigma, estimate.systematic or 0.0), unit, tuple(notes), doubts)
