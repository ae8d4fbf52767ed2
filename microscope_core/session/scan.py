"""One session's part of a campaign's frequency scan: the normal equations of a GLS periodogram, as tables.

The scan searches the sessions that test the equivalence principle for a signal m(t) (a cos 2πft + b sin 2πft), at
every frequency f, by generalised least squares (GLS). The kind of signal decides the modulation m(t):

- "acceleration": m = 1.
- "delta": m = g_x, the Earth's gravity along the instrument's x axis. This is a violation δ that oscillates.
- "sky": m is the direction of that axis on the sky, which has three components. This is a force of fixed direction.

Each of the J components m_j(t) is either constant or a sinusoid, because the satellite turns evenly. So the template
h_j(t) = m_j(t) exp(−2πift) is one plain sinusoid, or the sum of two sidebands at f ± the carrier's frequency, and its
equations are combinations of those of plain sinusoids, which `series/scan/on_grid/periodogram.py` gives.

Let y be the data, and P the inverse covariance of the noise with the fit's own regressors projected out. The normal
equations then consist of the numerator hᵀPy, the Hermitian matrix hᴴPh and the symmetric matrix hᵀPh. They are
tabulated against f here, and `campaign/scan/combination.py` interpolates the tables and adds them over the sessions.

A "bin" is the frequency 1/T, for a session of duration T. f_orb and f_spin are the satellite's orbital and spin
frequencies, and g_x oscillates at their sum, f_EP.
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
from microscope_core.io.mission.files import SessionFiles
from microscope_core.numerics.lines import strongest_line
from microscope_core.series.cleaning.detections import Detections, apply_detections, normalise_variance
from microscope_core.series.methods import one_thread
from microscope_core.series.scan.equations import Equations
from microscope_core.series.scan.on_grid.periodogram import GridPeriodogram
from microscope_core.series.scan.on_grid.series import search_problem
from microscope_core.session.cleaning.targets import candidate_lines
from microscope_core.session.fit import build_problem
from microscope_core.session.reduction import FitRequest
from microscope_core.session.segments import Segment

# The kinds of signal that are described above.
SignalKind = Literal["acceleration", "delta", "sky"]

# The tables have this many points in each bin. Cubic interpolation between them is then good to 0.2 %.
_OVERSAMPLING = 6
# The carrier is fitted to m(t) at about this many samples. m(t) is smooth, so more would add only time.
_CARRIER_SAMPLES = 1 << 15
# The carrier may leave this fraction of m(t)'s power unexplained. The scan is blind to that part of a signal.
_MAX_UNEXPLAINED_POWER = 0.03
# A sideband's weight rises from 0 to 1 as the fraction of its information that the regressors leave rises over this
# range. The information is known to a per cent or two, so a smaller remainder cannot be trusted.
_FADE_INFORMATION_RANGE = (0.05, 0.15)
# In bins. Its weight also rises from 0 to 1 over this range of distances from zero frequency, where the drift lies.
_FADE_BIN_RANGE = (1.0, 2.0)


@frozen(eq=False)
class Sidebands:
    """The modulation as a sum of L complex sinusoids: m_j(t) = Σ_l mix[l, j] exp(−2πi shifts[l] t).

    The time t counts from the session's middle sample.

    shifts: the frequencies in Hz, shape (L,). They are zero alone, or plus and minus the carrier's frequency.
    mix: the complex amplitudes, shape (L, J).
    """

    shifts: Floats
    mix: Complexes


@frozen(eq=False)
class SessionScan:
    """One session's normal equations in SI units, for J templates at the m frequencies f_i = (i − 1) × `step`.

    name: the name of the session, or of the segment of it that was scanned.
    start: the date of its first sample, in seconds.
    middle: the date of its middle sample, in seconds. The templates' phases count from this date.
    duration: its length, in seconds.
    step: the spacing of the tables, in Hz.
    sidebands: the modulation m(t).
    numerator: hᵀPy, shape (J, m).
    hermitian: hᴴPh, shape (J, J, m).
    symmetric: hᵀPh, shape (J, J, m).
    unprojected_information: the information 1/σ² on one real amplitude, before the regressors are projected out, shape
        (m,).
    delta: the constant δ that this session measures, minus the campaign's δ.
    delta_sigma: the standard error of `delta`.
    response: how much each template would change `delta`, shape (J, m).
    instrument_lines: the frequencies in Hz, by label, at which the instrument itself may have lines.
    mask_lines: for each frequency in Hz at which the gaps recur, the fraction of a line's amplitude that they alias.
    diagnostics: the warnings of the search in this session.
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
    unprojected_information: Floats
    delta: float
    delta_sigma: float
    response: Complexes
    instrument_lines: Mapping[str, float]
    mask_lines: Mapping[float, float]
    diagnostics: tuple[Diagnostic, ...]


def scan_session(job: tuple[FitRequest, SignalKind, float]) -> SessionScan:
    """Return the tables of one session.

    job: the request that loads and corrects the session, the kind of signal, and the highest frequency in Hz. They
        come as one tuple because a worker process is sent a single argument.
    """
    request, kind, highest = job
    segment = request.segment
    detections = request.start.detections or Detections()
    with one_thread():
        built = build_problem(segment, request.analysis, request.start)
        frequencies = built.frequencies
        f_ep = frequencies.get("f_EP", 0.0)
        start = built.loaded.session.start
        fs = built.loaded.session.fs
        sidebands = _fit_sidebands(kind, segment, built.loaded.session)
        # The run's masks, steps and noise levels are applied. The lines that it fitted or subtracted are left in the
        # data, so that the scan shows them.
        noise_scale = detections.noise_scale(len(built.loaded.session))
        detections_without_lines = evolve(detections, lines=(), harmonics=None)
        problem = normalise_variance(
            apply_detections(built.problem, detections_without_lines, built.targets.clipped), noise_scale
        )
        delta_column = built.parameter_names.index(segment.own_parameters[0])
        del built  # this frees the session's channels before the search

        rng = request.analysis.rng_for(segment.name)
        try:
            search = search_problem(problem, request.analysis.fitter, rng, noise_scale)
        except AnalysisError as error:
            raise AnalysisError(f"{segment.name}: {error}") from error
        periodogram = search.periodogram
        samples = len(problem.y)
        step = fs / (_OVERSAMPLING * samples)
        # The tables reach a little beyond both ends of the range, as cubic interpolation needs.
        table_frequencies = np.arange(-1, highest / step + 3) * step
        cycles_per_sample = (table_frequencies + sidebands.shifts[:, None]) / fs
        numerator, hermitian, symmetric, information = _sideband_equations(periodogram, cycles_per_sample)
        delta, delta_sigma, response = _constant_delta(periodogram, delta_column, cycles_per_sample, f_ep / fs)

    # `mix` takes the equations from the sidebands to the templates. The periodogram works on the data over `unit`.
    mix = sidebands.mix
    unit = periodogram.fit.noise.unit
    instrument_lines = _orbital_harmonics(detections)
    instrument_lines |= candidate_lines(frequencies, {}, 0.1 * fs / samples)  # the sums m f_orb + n f_spin
    instrument_lines |= {"f_EP": f_ep, "2 f_EP": 2 * f_ep}
    return SessionScan(
        name=segment.name,
        start=start,
        middle=start + samples // 2 / fs,
        duration=samples / fs,
        step=step,
        sidebands=sidebands,
        numerator=mix.T @ numerator / unit,
        hermitian=np.einsum("lj,lkm,ki->jim", mix.conj(), hermitian, mix, optimize=True) / unit**2,
        symmetric=np.einsum("lj,lkm,ki->jim", mix, symmetric, mix, optimize=True) / unit**2,
        unprojected_information=np.mean(np.abs(mix) ** 2, axis=1) @ information / (2 * unit**2),
        delta=delta,
        delta_sigma=delta_sigma,
        response=mix.T @ response / unit,
        instrument_lines=instrument_lines,
        mask_lines={line * fs: fraction for line, fraction in periodogram.fit.series.mask_lines.items()},
        diagnostics=with_prefix(segment.name, search.diagnostics),
    )


def _orbital_harmonics(detections: Detections) -> dict[str, float]:
    """Return the multiples of f_orb, from the second on, at which cleaning found a line. They are in Hz, by label."""
    periodic = detections.harmonics
    if periodic is None:
        return {}
    multiples = np.flatnonzero(periodic.amplitudes) + 1
    return {f"{multiple} f_orb": multiple * periodic.frequency for multiple in multiples if multiple > 1}


def _sideband_equations(
    periodogram: GridPeriodogram, cycles_per_sample: Floats
) -> tuple[Complexes, Complexes, Complexes, Floats]:
    """Return the normal equations of L plain sinusoids e that are fitted together, at each of m table points.

    cycles_per_sample: the sinusoids' frequencies over the sampling rate, shape (L, m).

    The four parts are eᵀPy, shape (L, m); eᴴPe and eᵀPe, each of shape (L, L, m); and the diagonal of eᴴPe before the
    regressors are projected out, shape (L, m).
    """
    count, points = cycles_per_sample.shape
    sidebands = [periodogram.at(row) for row in cycles_per_sample]
    fades = np.array([_fade_weight(sideband, periodogram.fit.size) for sideband in sidebands])
    spectral_window = periodogram.complex_window
    hermitian, symmetric = np.empty((2, count, count, points), complex)
    for i, first in enumerate(sidebands):
        hermitian[i, i] = first.hermitian * fades[i]
        symmetric[i, i] = first.symmetric * fades[i]
        for j, second in enumerate(sidebands[:i]):
            # Two sinusoids overlap by the spectral window of the sampling, at their difference and sum frequencies.
            mean_information = np.sqrt(first.unprojected * second.unprojected)
            at_difference = mean_information * spectral_window(second.frequencies - first.frequencies)
            at_sum = mean_information * spectral_window(second.frequencies + first.frequencies)
            # The products of their `overlaps` with the orthonormalised regressors are what the projection removes.
            fade = fades[i] * fades[j]
            hermitian[i, j] = fade * (at_difference - np.sum(first.overlaps.conj() * second.overlaps, axis=0))
            symmetric[i, j] = fade * (at_sum - np.sum(first.overlaps * second.overlaps, axis=0))
            hermitian[j, i] = hermitian[i, j].conj()
            symmetric[j, i] = symmetric[i, j]
    numerator = np.array([sideband.numerator for sideband in sidebands])
    information = np.array([sideband.unprojected for sideband in sidebands])
    return numerator * fades, hermitian, symmetric, information


def _fade_weight(sideband: Equations, samples: int) -> Floats:
    """Return a weight from 0 to 1, shape (m,), that fades a sideband out near zero frequency and near a regressor.

    The weight multiplies both sides of the normal equations, so the amplitudes stay unbiased.
    """
    by_frequency = np.interp(np.abs(sideband.frequencies) * samples, _FADE_BIN_RANGE, (0, 1))
    by_information = np.interp(sideband.hermitian / sideband.unprojected, _FADE_INFORMATION_RANGE, (0, 1))
    return np.asarray(by_frequency * by_information)


def _constant_delta(
    periodogram: GridPeriodogram, column: int, cycles_per_sample: Floats, f_ep_per_sample: float
) -> tuple[float, float, Complexes]:
    """Return the session's fitted δ, its standard error, and its response to each sinusoid, shape (L, m).

    A δ that changes more slowly than the session lasts is absorbed by this constant, and leaves nothing in the
    residuals. The scan finds such a signal from how the constant differs between sessions.

    column: δ's column in the design matrix.
    cycles_per_sample: the sinusoids' frequencies over the sampling rate, shape (L, m).
    f_ep_per_sample: f_EP over the sampling rate.
    """
    fit = periodogram.fit
    regression = fit.series.regression
    # The fit's coefficients are those of a basis of the design matrix, followed by those of the lines that it found.
    # δ is this linear combination of them, added to the regression's starting value.
    to_delta = np.pad(regression.to_values[column], (0, len(fit.coefficients) - len(regression.basis)))
    to_delta *= fit.noise.unit / regression.scale
    delta = regression.start[column] + to_delta @ fit.coefficients
    # The excess is the measured variance at f_EP over the one that the PSD implies.
    sigma = np.sqrt(to_delta @ fit.covariance @ to_delta * periodogram.excess_spectrum(f_ep_per_sample))
    # The transform's rows are those of the orthonormalised regressors' weights, and lastly that of the residuals.
    response = np.array([to_delta @ periodogram.root @ periodogram.transform.at(row)[:-1] for row in cycles_per_sample])
    return float(delta), float(sigma), response


def _fit_sidebands(kind: SignalKind, segment: Segment, session: Session) -> Sidebands:
    """Return the modulation m(t) of this kind of signal, fitted as a constant or as one sinusoid.

    Raises InputError if it is neither.
    """
    if kind == "acceleration":
        return Sidebands(np.zeros(1), np.ones((1, 1), complex))
    if kind == "delta":
        modulation = session["gravity"][:1]
        valid = session.valid
        description = "g_x"
    else:
        modulation, valid = _x_axis_on_sky(segment, session)
        description = "The direction of x on the sky"
    most_varying = np.argmax(modulation.std(axis=1, where=valid))
    carrier = strongest_line(modulation[most_varying], valid, session.fs)
    indices = np.flatnonzero(valid)[:: max(1, len(valid) // _CARRIER_SAMPLES)]
    sampled = modulation[:, indices]
    power = np.mean(np.sum(sampled**2, axis=0))
    # If the satellite does not spin, its x axis stays put, and the strongest line is only a weak jitter.
    is_turning = carrier.amplitude**2 > 0.1 * power
    shifts = np.array([carrier.frequency, -carrier.frequency] if is_turning else [0.0])
    times = (indices - len(session) // 2) / session.fs
    sinusoids = np.exp(-2j * np.pi * np.outer(times, shifts))
    mix = np.linalg.lstsq(sinusoids, sampled.T)[0]
    unexplained_power = np.mean(np.sum(np.abs(sinusoids @ mix - sampled.T) ** 2, axis=1))
    if not unexplained_power < _MAX_UNEXPLAINED_POWER * power:
        raise InputError(
            f"{segment.name}: {description} neither stays put nor turns evenly, as the scan needs. "
            "Cut the session into `segments` in which it does, or exclude it."
        )
    return Sidebands(shifts, mix.astype(complex))


def _x_axis_on_sky(segment: Segment, session: Session) -> tuple[Floats, Flags]:
    """Return the instrument's x axis in the J2000 frame, shape (3, n), and flags of the samples where it is known."""
    if not isinstance(segment.source, SessionFiles):
        quaternions = session["attitude"]
        valid = session.valid
    else:
        quaternions, valid = read_attitude(segment.source, session, segment.conventions.clock_offset or 0.0)
    # A quaternion of zeros is refused, so the unknown ones get a placeholder.
    attitude = Rotation.from_quat(np.where(valid, quaternions, 1.0).T, scalar_first=True)
    return attitude.apply([1.0, 0.0, 0.0]).T, valid


def has_attitude(segment: Segment) -> bool:
    """Return whether the segment has the attitude quaternions that a scan of the kind "sky" needs."""
    source = segment.source
    if isinstance(source, SessionFiles):
        return bool(source.attitude)
    return "attitude" in (source if isinstance(source, Session) else source.load())
