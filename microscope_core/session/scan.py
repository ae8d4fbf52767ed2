"""One session's share of a campaign's scan: its normal equations, tabulated against the signal's frequency.

Each kind of signal is m(t) cos 2πft. Where m turns with the satellite, that is two sidebands of a carrier, and its
equations follow from those of plain sinusoids.
"""

from collections.abc import Mapping
from typing import Literal

import numpy as np
from attrs import evolve, frozen
from scipy.spatial.transform import Rotation

from microscope_core.data.arrays import Complexes, Flags, Floats
from microscope_core.data.diagnostics import Diagnostic, with_prefix
from microscope_core.data.session import Session
from microscope_core.errors import AnalysisError, InputError
from microscope_core.io.mission.attitude import read_attitude
from microscope_core.numerics.lines import strongest_line
from microscope_core.series.cleaning.findings import Findings, cleaned, levelled
from microscope_core.series.methods import one_thread
from microscope_core.series.scan.line_search import search_lines
from microscope_core.series.scan.periodogram import Equations, Periodogram
from microscope_core.session.cleaning.targets import candidate_lines
from microscope_core.session.fit import pose_problem
from microscope_core.session.reduction import FitRequest
from microscope_core.session.segments import LoadedSegment, Segment

Kind = Literal["acceleration", "delta", "sky"]

# Points of the table to each 1/T. A cubic between them is then good to 0.2 %.
_OVERSAMPLING = 6
# A carrier is fitted to so many points, and must leave under this share of m's power.
_CARRIER_POINTS, _MOST_UNEXPLAINED = 1 << 15, 0.03
# A sideband fades out where the regressors leave these shares of its information, and these many bins from zero.
_FADING_SHARES, _FADING_BINS = (0.05, 0.15), (1.0, 2.0)


@frozen(eq=False)
class Sidebands:
    """m_j(t) = Σ_l mix[l, j] exp(−2πi shifts[l] t), with `shifts` in Hz and t from the session's middle sample."""

    shifts: Floats
    mix: Complexes


@frozen(eq=False)
class SessionScan:
    """Tables at f = (i − 1) `step` Hz, for J templates in SI units, with time from the date `middle`.

    numerator: shape (J, m). hermitian, symmetric: shape (J, J, m). They are as `Amplitudes.of` takes them.
    whole: the information on one amplitude before the regressors took their share, shape (m,).
    delta, delta_sigma: its own δ, less the campaign's. response: that δ's to the templates, shape (J, m).
    instrument_lines, mask_lines: in Hz; the latter with the share of a line that each passes on.
    """

    name: str
    start: float
    middle: float
    duration: float
    step: float
    sidebands: Sidebands
    numerator: Complexes
    hermitian: Complexes
    symmetric: Complexes
    whole: Floats
    delta: float
    delta_sigma: float
    response: Complexes
    instrument_lines: Mapping[str, float]
    mask_lines: Mapping[float, float]
    diagnostics: tuple[Diagnostic, ...]


def scan_session(job: tuple[FitRequest, Kind, float]) -> SessionScan:
    """The job's last part is the highest frequency, in Hz."""
    request, kind, highest = job
    segment, findings = request.segment, request.start.findings or Findings()
    with one_thread():
        posed = pose_problem(segment, request.analysis, request.start)
        loaded, frequencies = posed.loaded, posed.frequencies
        sidebands, start, fs = _sidebands(kind, segment, loaded), loaded.session.start, loaded.session.fs
        # The lines that cleaning fitted or subtracted are left to the scan, which shows them.
        scale, without = findings.noise_scale(len(loaded.session)), evolve(findings, lines=(), repeating=None)
        problem = levelled(cleaned(posed.problem, without, posed.targets.clipped), scale)
        column = posed.columns.index(segment.own[0])
        del posed, loaded
        rng = request.analysis.generator_for(segment.name)
        try:
            searched = search_lines(problem, request.analysis.fitter, rng, None if scale is None else 1 / scale)
        except AnalysisError as error:
            raise AnalysisError(f"{segment.name}: {error}") from error
        periodogram, samples = searched.periodogram, len(problem.y)
        step = fs / (_OVERSAMPLING * samples)
        cycles = (np.arange(-1, highest / step + 3) * step + sidebands.shifts[:, None]) / fs
        numerator, hermitian, symmetric, whole = _tables(periodogram, cycles)
        delta, delta_sigma, response = _own_delta(periodogram, column, cycles, frequencies.get("f_EP", 0.0) / fs)
    mix, unit, f_ep = sidebands.mix, periodogram.fit.noise.unit, frequencies.get("f_EP", 0.0)
    return SessionScan(
        segment.name,
        start,
        start + samples // 2 / fs,
        samples / fs,
        step,
        sidebands,
        mix.T @ numerator / unit,
        np.einsum("lj,lkm,ki->jim", mix.conj(), hermitian, mix, optimize=True) / unit**2,
        np.einsum("lj,lkm,ki->jim", mix, symmetric, mix, optimize=True) / unit**2,
        np.mean(np.abs(mix) ** 2, axis=1) @ whole / (2 * unit**2),
        delta,
        delta_sigma,
        mix.T @ response / unit,
        _multiples(findings)
        | candidate_lines(frequencies, {}, 0.1 * fs / samples)
        | {"f_EP": f_ep, "2 f_EP": 2 * f_ep},
        {line * fs: depth for line, depth in searched.mask_lines.items()},
        with_prefix(segment.name, searched.diagnostics),
    )


def _multiples(findings: Findings) -> dict[str, float]:
    """Of the orbital frequency, in Hz: those at which cleaning found something that repeats."""
    if (repeating := findings.repeating) is None:
        return {}
    return {
        f"{count + 1} f_orb": (count + 1) * repeating.frequency
        for count in np.flatnonzero(repeating.amplitudes)
        if count
    }


def _tables(periodogram: Periodogram, cycles: Floats) -> tuple[Complexes, Complexes, Complexes, Floats]:
    """Between the sinusoids at `cycles`, shape (sidebands, m)."""
    bands, fit = [periodogram.at(row) for row in cycles], periodogram.fit
    kept = np.full(cycles.shape[1], fit.regression.valid.mean())
    hermitian, symmetric = np.empty((2, len(bands), len(bands), cycles.shape[1]), complex)
    fades = np.array([_fade(band, fit.samples) for band in bands])
    for i, first in enumerate(bands):
        hermitian[i, i], symmetric[i, i] = first.hermitian * fades[i], first.symmetric * fades[i]
        for j, second in enumerate(bands[:i]):
            both, window, fade = (
                np.sqrt(first.whole * second.whole),
                periodogram.information.window,
                fades[i] * fades[j],
            )
            plain = both * window(second.cycles - first.cycles, kept), both * window(second.cycles + first.cycles, kept)
            hermitian[i, j] = fade * (plain[0] - np.sum(first.overlaps.conj() * second.overlaps, axis=0))
            symmetric[i, j] = fade * (plain[1] - np.sum(first.overlaps * second.overlaps, axis=0))
            hermitian[j, i], symmetric[j, i] = hermitian[i, j].conj(), symmetric[i, j]
    numerator, whole = np.array([band.numerator for band in bands]), np.array([band.whole for band in bands])
    return numerator * fades, hermitian, symmetric, whole


def _fade(band: Equations, samples: int) -> Floats:
    """A weight on both sides of the equations, which leaves them unbiased."""
    from_zero = np.interp(np.abs(band.cycles) * samples, _FADING_BINS, (0, 1))
    return np.asarray(from_zero * np.interp(band.hermitian / band.whole, _FADING_SHARES, (0, 1)))


def _own_delta(periodogram: Periodogram, column: int, cycles: Floats, at: float) -> tuple[float, float, Complexes]:
    """Of the design's `column`. A δ that changes slowly shows in it, and not in the residual."""
    fit, regression = periodogram.fit, periodogram.fit.regression
    mix = np.pad(regression.to_values[column], (0, len(fit.coefficients) - len(regression.basis)))
    mix *= fit.noise.unit / regression.scale
    sigma = np.sqrt(mix @ fit.covariance @ mix * periodogram.excess(at))
    response = np.array([mix @ periodogram.root @ periodogram.transform.at(row)[:-1] for row in cycles])
    return float(regression.start[column] + mix @ fit.coefficients), float(sigma), response


def _sidebands(kind: Kind, segment: Segment, loaded: LoadedSegment) -> Sidebands:
    session = loaded.session
    if kind == "acceleration":
        return Sidebands(np.zeros(1), np.ones((1, 1), complex))
    if kind == "delta":
        modulation, valid, what = session["gravity"][:1], session.valid, "g_x"
    else:
        modulation, valid = _x_axis(segment, session)
        what = "The direction of x on the sky"
    line = strongest_line(modulation[np.argmax(modulation.std(axis=1, where=valid))], valid, session.fs)
    places = np.flatnonzero(valid)[:: max(1, len(valid) // _CARRIER_POINTS)]
    power = np.mean(np.sum(modulation[:, places] ** 2, axis=0))
    # An inertial satellite's x stays put, but for its jitter.
    shifts = np.array([line.frequency, -line.frequency] if line.amplitude**2 > 0.1 * power else [0.0])
    carriers = np.exp(-2j * np.pi * np.outer((places - len(session) // 2) / session.fs, shifts))
    mix = np.linalg.lstsq(carriers, modulation[:, places].T)[0]
    if not np.mean(np.sum(np.abs(carriers @ mix - modulation[:, places].T) ** 2, axis=1)) < _MOST_UNEXPLAINED * power:
        raise InputError(
            f"{segment.name}: {what} neither stays put nor turns evenly, as the scan needs. "
            "Cut the session into `segments` in which it does, or exclude it."
        )
    return Sidebands(shifts, mix.astype(complex))


def _x_axis(segment: Segment, session: Session) -> tuple[Floats, Flags]:
    """In J2000, shape (3, n), and where it is known."""
    if isinstance(segment.source, Session):
        quaternions, valid = session["attitude"], session.valid
    else:
        quaternions, valid = read_attitude(segment.source, session, segment.conventions.clock_offset or 0.0)
    known = np.where(valid, quaternions, 1.0).T
    return Rotation.from_quat(known, scalar_first=True).apply([1.0, 0.0, 0.0]).T, valid


def has_attitude(segment: Segment) -> bool:
    source = segment.source
    return "attitude" in source if isinstance(source, Session) else bool(source.attitude)
