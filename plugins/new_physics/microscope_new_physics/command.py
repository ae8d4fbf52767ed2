"""The command `microscope limits`, which turns a result into limits on new physics.

It takes the Eötvös parameter δ, typed in or read from the output of `microscope run`, and limits the coupling of a new
force against the mass of the particle that mediates it. Or it takes the output of `microscope scan --signal sky`, and
limits the coupling of vector dark matter.

This module is loaded for every `microscope` command, so its slow imports are inside the functions that need them.
"""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer
from attrs import evolve, frozen

import microscope_core as mc

# The version of the format of the JSON that the command prints.
FORMAT = 1
# The mediator's masses, in eV, if the user gives none. They run from an infinite range down to a range of 20 km.
_DEFAULT_MASSES = (0.0, 1e-14, 3e-14, 1e-13, 3e-13, 1e-12, 3e-12, 1e-11)
# Further than this many σ from zero, δ is a detection, and a bound is not the thing to quote.
_DETECTION_SIGMAS = 3.0


@frozen
class _Measurement:
    """A measured δ, with what its limits inherit from it.

    delta: the value.
    sigma: its total standard error.
    unit: the instrument that measured it, SUEP or SUREF.
    notes: the warnings to show with the limits.
    doubts: the reasons why δ may be wrong by more than its error. If there are any, the limits are not trusted.
    """

    delta: float
    sigma: float
    unit: str = "SUEP"
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def limits(
    result: Annotated[
        Path | None,
        typer.Argument(
            help="The output folder of `microscope run` or of a scan for a signal fixed on the sky, or the "
            "result.json or scan.json in it."
        ),
    ] = None,
    delta: Annotated[
        float | None, typer.Option(help="A value of the Eötvös parameter δ, to use in place of a result.")
    ] = None,
    sigma: Annotated[float | None, typer.Option(help="The standard error of the value given by --delta.")] = None,
    systematic: Annotated[
        float | None, typer.Option(help="A systematic error of δ at 1σ, which is added in quadrature.")
    ] = None,
    charge: Annotated[
        str,
        typer.Option(
            metavar="B-L|B",
            help="The charge that the force couples to: baryon number minus lepton number (B-L), or baryon number (B).",
        ),
    ] = "B-L",
    mass: Annotated[
        list[float] | None,
        typer.Option(
            metavar="EV",
            help="The mass, in eV, of the particle that mediates the force. Repeat the flag for several masses. By "
            "default, a range of masses is listed.",
        ),
    ] = None,
    density: Annotated[
        float | None,
        typer.Option(
            metavar="GEV/CM3",
            help="The local density of dark matter, in GeV/cm³. It is used only with a scan, and is 0.4 by default.",
        ),
    ] = None,
    confidence: Annotated[float, typer.Option(help="The confidence level of each one-sided limit.")] = 0.95,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save a figure of the limits, as .png, .svg or .pdf.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON instead of a table.")] = False,
) -> None:
    """Turn a result into limits on a new force or on dark matter.

    From a measured δ, this command bounds δ itself, and the coupling of a new force for each mass of the particle that
    mediates it. From a scan of a campaign, it limits the coupling of vector dark matter.

    Example: microscope limits --delta -1.5e-15 --sigma 2.3e-15 --systematic 1.5e-15
    """
    from microscope_new_physics.matter import parse_charge

    has_only_result = result is not None and delta is None and sigma is None
    has_only_figures = result is None and delta is not None and sigma is not None
    if not (has_only_result or has_only_figures):
        raise mc.InputError("Give either a result, or both --delta and --sigma.")
    if min(sigma or 0, systematic or 0) < 0:
        raise mc.InputError("An error is negative. Give --sigma and --systematic as 1σ sizes.")

    if result is not None and _is_scan(result, prefer_scan=density is not None):
        from microscope_new_physics.dark_matter import DENSITY
        from microscope_new_physics.exclusion import report_dark_matter_limits

        if systematic is not None:
            raise mc.InputError(f"{result} is a scan, and --systematic is for δ. Leave it out.")
        report_dark_matter_limits(
            result,
            mass or (),
            plot,
            as_json,
            json_header={"format": FORMAT},
            charge=parse_charge(charge),
            density=DENSITY if density is None else density,
            confidence=confidence,
        )
        return

    if density is not None:
        raise mc.InputError("--density is for dark matter. Give the --out folder of `microscope scan --signal sky`.")
    measured = _read_measurement(result) if result else _Measurement(delta or 0.0, sigma or 0.0)
    measured = evolve(measured, sigma=math.hypot(measured.sigma, systematic or 0.0))
    charge = parse_charge(charge)
    _print_force_limits(measured, mass or _DEFAULT_MASSES, charge, confidence, as_json)
    if plot is not None:
        from microscope_new_physics.figure import plot_force_limits

        plot_force_limits(
            plot,
            measured.delta,
            measured.sigma,
            charge=charge,
            unit=measured.unit,
            confidence=confidence,
            trusted=not measured.doubts,
        )


def _print_force_limits(
    measured: _Measurement, masses: Sequence[float], charge: str, confidence: float, as_json: bool
) -> None:
    """Print the bounds on δ and the limits on a new force, as a table or as JSON. Warnings go to standard error."""
    from microscope_new_physics.bounds import one_sided_bounds

    positive, negative = one_sided_bounds(measured.delta, measured.sigma, confidence)
    rows = _coupling_rows(measured, masses, charge, confidence)
    notes = list(measured.notes)
    if abs(measured.delta) > _DETECTION_SIGMAS * measured.sigma:
        significance = abs(measured.delta) / measured.sigma
        notes.append(f"δ is {significance:.1f}σ from zero. These bounds assume that it is no detection.")
    if as_json:
        # JSON has no infinity, so an infinite range or limit is written as null.
        couplings = [{key: value if math.isfinite(value) else None for key, value in row.items()} for row in rows]
        document = {
            "format": FORMAT,
            "delta": measured.delta,
            "sigma": measured.sigma,
            "trusted": not measured.doubts,
            "doubts": measured.doubts,
            "charge": charge,
            "unit": measured.unit,
            "confidence": confidence,
            "bounds": {"positive": positive, "negative": negative},
            "couplings": couplings,
            "notes": notes,
        }
        typer.echo(json.dumps(document, indent=2))
    else:
        if measured.doubts:
            typer.echo("NOT TRUSTED: the run's δ may be wrong by more than its error, and so may these limits.")
        typer.echo(f"From δ = {measured.delta:.2e} ± {measured.sigma:.2e}, at {100 * confidence:g} % confidence:")
        typer.echo(f"δ < {positive:.1e} if it is positive, and −δ < {negative:.1e} if it is negative.")
        typer.echo(f"\nThe coupling g to {charge} is under:\nmass (eV)  range (m)  spin 1     spin 0")
        for row in rows:
            typer.echo("".join(f"{value:<11.1e}" for value in row.values()).rstrip())
    for reason in measured.doubts:
        typer.echo(f"NOT TRUSTED: {reason}", err=True)
    for note in notes:
        typer.echo(f"Warning: {note}", err=True)


def _coupling_rows(
    measured: _Measurement, masses: Sequence[float], charge: str, confidence: float
) -> list[dict[str, float]]:
    """Return a row for each mediator: its mass in eV, the force's range in m, and the limits for spins 1 and 0."""
    from microscope_new_physics.forces import HBAR_C, coupling_limits

    def limits_for(spin: int) -> list[float]:
        couplings = coupling_limits(
            measured.delta, measured.sigma, masses, charge=charge, spin=spin, unit=measured.unit, confidence=confidence
        )
        return [float(coupling) for coupling in couplings]

    rows = []
    for mass, spin_1, spin_0 in zip(masses, limits_for(1), limits_for(0), strict=True):
        force_range = HBAR_C / mass if mass else math.inf
        rows.append({"mass": mass, "range": force_range, "spin_1": spin_1, "spin_0": spin_0})
    return rows


def _is_scan(path: Path, prefer_scan: bool) -> bool:
    """Return whether `path` stands for the output of a scan, and not for that of a run.

    A folder that holds both stands for the run, unless `prefer_scan`. The user is then told how to choose the scan.
    """
    if not path.is_dir():
        return path.name.lower() in ("scan.json", "scan.csv")
    if not (path / "scan.json").is_file():
        return False
    if prefer_scan or not (path / "result.json").is_file():
        return True
    typer.echo(f"These limits are from the run. For those from the scan, give {path / 'scan.json'}.", err=True)
    return False


def _read_measurement(path: Path) -> _Measurement:
    """Return δ from a saved run, with its statistical and systematic errors added in quadrature.

    Raise an error if the run has no δ, did not converge, or had a fake violation added to its data.
    """
    result = mc.load_result(path)
    if result.headline is None:  # `headline` is the name of δ among the result's parameters
        raise mc.InputError(f"{path} has no δ: its campaign had no EP session.")
    if not result.converged:
        raise mc.AnalysisError(f"{path} did not converge, so its δ bounds nothing. Mend that run first.")
    estimate = result.parameters[result.headline]
    notes = []
    if estimate.systematic is None:
        notes.append("The result has no systematic error. Give one with --systematic, or run it again.")
    if result.warnings:
        notes.append(f"The run gave {len(result.warnings)} warning(s). Read them in its report before you quote these.")
    if result.injection and result.injection.added:
        raise mc.InputError(f"{path} holds a fake violation. Run it again without --inject.")
    if result.blind:
        raise mc.InputError(f"{path} is blind, so its δ holds a hidden offset. Run `microscope unblind` first.")
    unit = "SUREF" if any("SUREF" in session.name.upper() for session in result.sessions) else "SUEP"
    doubts = tuple(diagnostic.message for diagnostic in result.diagnostics if diagnostic.doubt)
    total_sigma = math.hypot(estimate.sigma, estimate.systematic or 0.0)
    return _Measurement(estimate.value, total_sigma, unit, tuple(notes), doubts)
