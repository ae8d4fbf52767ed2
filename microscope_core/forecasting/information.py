"""The linear equations that the fit of a planned session would give, from its Fisher information.

A session is one uninterrupted measurement. Its fit has a column for each parameter that it estimates: the derivative of
the measurement equation, which the installed terms supply. In stationary noise of power spectral density S(f), the
Fisher information of columns a and b is Σ_f â(f) b̂(f) η(f) / (S(f) fs/2), where η is the fraction that the gaps leave.
The steps are:

1. Make the session without noise, and ask its calibrations how they would fit it.
2. Whiten every column with a cosine transform, which unlike the FFT puts no jump between the session's two ends.
3. Project out the drift and the other nuisance columns.
4. Take an orthonormal basis of the fitted columns. The equations' matrix is every parameter's column in that basis.

The outcome is a `SegmentSystem`, as `session/reduction.py` makes from data, so a run's own solver can combine them.
"""

from collections.abc import Sequence

import numpy as np
from attrs import evolve
from scipy import fft

from microscope_core.data.arrays import Floats
from microscope_core.data.session import Session
from microscope_core.data.session_result import Quality, SessionResult
from microscope_core.data.spectrum import Spectrum
from microscope_core.environment.instrument_noise import PsdFunction
from microscope_core.forecasting.gap_loss import GapRates, information_fraction
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.column_selection import select_further_parameters
from microscope_core.session.equation import term_partials
from microscope_core.session.fit import merge_plans
from microscope_core.session.frequencies import count_cycles
from microscope_core.session.reduction import SegmentSystem
from microscope_core.session.segments import Segment
from microscope_core.simulation.dynamics import FS
from microscope_core.simulation.expected import expected_session
from microscope_core.simulation.mission import Mission

# A column is determined if this fraction of its length is left once the earlier ones are projected out. Less is
# rounding error.
_LEAST_INDEPENDENT_FRACTION = 1e-6


def expected_equations(
    mission: Mission, index: int, segment: Segment, analysis: Analysis, psd: PsdFunction
) -> SegmentSystem:
    """Return the equations that the mission's session at `index` would give, with a right-hand side of zero.

    segment: what that session is to be fitted for. Its data are not used.
    psd: the noise of the two sensors' difference, in (m/s²)²/Hz.

    The equations' `own_parameters` leave out any that the session cannot determine. Raises InputError if a calibration
    finds that the session lacks its excitation.
    """
    session = expected_session(mission, index)
    # The equation is linearised at the scenario's values, which are the plan's assumptions about the instrument.
    prior_values, _ = analysis.priors
    values = analysis.values_by_name(prior_values) | {
        name: value for name, value in mission.values_at(index).items() if name in analysis.names
    }
    plan = merge_plans(segment, session)
    partials = analysis.equation.partials(session, values)
    nuisance = [*plan.nuisance.values(), *term_partials(analysis.drift, session, {}).values()]
    frequencies = np.maximum(np.arange(len(session)), 0.5) * session.fs / (2 * len(session))
    noise = Spectrum(frequencies, psd(frequencies) + _probe_noise_psd(mission, index))
    start = StartingPoint(prior_values, noise=noise)
    assert plan.parameters is not None
    segment = evolve(segment, own_parameters=plan.parameters)
    further_names = select_further_parameters(segment, analysis, start, partials, nuisance, session.fs)
    fitted_names = [*plan.parameters, *further_names]

    weights = 1 / np.sqrt(noise.density * session.fs / 2)
    columns: Floats = fft.dct(partials, norm="ortho") * weights
    nuisance_columns = fft.dct(np.array(nuisance), norm="ortho") * weights
    fitted_indices = analysis.indices_of(fitted_names)
    lengths = np.linalg.norm(columns[fitted_indices], axis=1)
    strongest_bins = np.argmax(np.abs(_without(columns[fitted_indices], nuisance_columns)), axis=1)
    gap_weights = np.sqrt(_information_fractions(mission, index, psd, frequencies[strongest_bins], frequencies))
    columns = _without(columns * gap_weights, nuisance_columns * gap_weights)
    basis, is_determined = independent_basis(columns[fitted_indices], lengths)
    determined = {name for name, is_so in zip(fitted_names, is_determined, strict=True) if is_so}
    return SegmentSystem(
        target=np.zeros(len(basis)),
        matrix=basis @ columns.T,
        start=start,
        own_parameters=tuple(name for name in plan.parameters if name in determined),
        noise=noise,
        derived=plan.derived,
        summary=_summary(segment, session, mission.manoeuvres[index].orbits),
        middle_date=session.start + len(session) / session.fs / 2,
        cycles=count_cycles(session, plan.lines),
    )


def independent_basis(rows: Floats, lengths: Sequence[float] | Floats) -> tuple[Floats, list[bool]]:
    """Return an orthonormal basis of `rows`, shape (k, n), by Gram–Schmidt, and whether each row added a vector to it.

    lengths: for each row, the length beside which its remainder is judged.
    """
    basis = np.empty((0, rows.shape[1]))
    is_independent = []
    for row, length in zip(rows, lengths, strict=True):
        remainder = row - (basis @ row) @ basis
        remainder -= (basis @ remainder) @ basis  # a second pass removes the first one's rounding error
        remaining_length = float(np.linalg.norm(remainder))
        is_independent.append(bool(remaining_length > _LEAST_INDEPENDENT_FRACTION * length))
        if is_independent[-1]:
            basis = np.vstack([basis, remainder / remaining_length])
    return basis, is_independent


def _without(rows: Floats, nuisance: Floats) -> Floats:
    """Return `rows`, shape (k, n), with the rows of `nuisance` projected out."""
    basis, _ = independent_basis(nuisance, np.linalg.norm(nuisance, axis=1))
    return np.asarray(rows - (rows @ basis.T) @ basis)


def _information_fractions(
    mission: Mission, index: int, psd: PsdFunction, signal_frequencies: Floats, frequencies: Floats
) -> Floats:
    """Return η at `frequencies`. It is computed at the `signal_frequencies`, and interpolated between them."""
    disturbances = mission.scenario.disturbances
    own_rate = mission.scenario.sessions[index].glitches
    rates = GapRates(disturbances.glitches if own_rate is None else own_rate, disturbances.losses)
    # η varies slowly, so two digits of a frequency are enough, and let similar sessions share a solution.
    anchors = sorted({float(f"{frequency:.1e}") for frequency in signal_frequencies})
    if not anchors:
        return np.ones(len(frequencies))
    return np.interp(frequencies, anchors, [information_fraction(psd, rates, anchor) for anchor in anchors])


def _probe_noise_psd(mission: Mission, index: int) -> float:
    """Return the PSD, in (m/s²)²/Hz, that subtracting a noisy probe's reading adds to a heated session."""
    if not mission.manoeuvres[index].heater:
        return 0.0
    coupling = mission.values_at(index)["thermal_coupling_1"]
    # A probe is read once a second, so its variance is spread over half a hertz.
    return 2 * (coupling * mission.scenario.troubles.probe_noise) ** 2


def _summary(segment: Segment, session: Session, orbits: float) -> SessionResult:
    """Return the record by which the campaign's solver knows the session. There are no data, so it has no χ²."""
    return SessionResult(
        name=segment.name,
        purposes=tuple(purpose.name for purpose in segment.purposes),
        science=segment.science,
        samples=round(len(session) * FS / session.fs),
        orbits=orbits,
        masked=0.0,
        frequencies={},
        quality=Quality(chi2=0.0, dof=0.0, converged=True),
    )
