"""Search a campaign for a sinusoidal signal at every frequency: `scan_campaign`, from the files to a `Scan`.

A campaign is a set of sessions, or stretches of measurement. Its EP sessions test the equivalence principle, and the
others calibrate the instrument. The data are Γ1x − Γ2x, the difference of two test masses' accelerations along their
sensitive axis x. A violation would add δ g_x to it, where g_x is the Earth's gravity along that axis.

The method is a semi-coherent generalised least-squares (GLS) periodogram:

1. Calibrate and clean the campaign, as `run` does.
2. For each EP session, tabulate the normal equations of the signal against its frequency.
3. Combine the sessions: coherently within the signal's coherence time, and by power beyond it (`combination.py`).
4. Estimate the number of independent trials, which turns each χ² into a false-alarm probability (`trials.py`).
5. List the peaks (`peaks.py`), and set an upper limit at every frequency.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, get_args

import numpy as np

from microscope_core.campaign.context import Context, OpenCampaign
from microscope_core.campaign.opening import PathLike, given_methods, open_campaign
from microscope_core.campaign.scan.combination import (
    MIN_INFORMATION_FRACTION,
    CoherenceBand,
    CombinedScan,
    Sessions,
    combine_over_band,
    split_into_bands,
    time_span,
)
from microscope_core.campaign.scan.peaks import find_peaks, list_instrument_lines
from microscope_core.campaign.scan.trials import TrialsFactor
from microscope_core.campaign.scheduling import map_longest_first
from microscope_core.campaign.summary import build_result
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, note, warning
from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.data.scan import Scan, SkyPower
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration, Estimator, GapFiller, SystematicsModel
from microscope_core.io.mission import names
from microscope_core.series.methods import one_thread
from microscope_core.series.scan.chosen_method import spectrum_only_notes
from microscope_core.series.scan.statistics import upper_limits
from microscope_core.session.scan import SignalKind, has_attitude, scan_session
from microscope_core.session.segments import Segment

# The default top of the search, in Hz. The instrument's noise is lowest below it, and a campaign that spans a year has
# two million frequencies up to it.
DEFAULT_HIGHEST = 0.02
# The default coherence time, in periods. It is that of a field which moves as the Galaxy's dark matter does.
DEFAULT_COHERENCE = 1e6
# The most frequencies in one scan. This limits the memory, since a dozen or more numbers are held for each.
_MAX_FREQUENCIES = 2e7


def scan_campaign(
    path: PathLike | Sequence[Session],
    signal: str = "acceleration",
    *,
    lowest: float = 0.0,
    highest: float = DEFAULT_HIGHEST,
    coherence: float = DEFAULT_COHERENCE,
    out: PathLike | None = None,
    unit: str | None = None,
    estimator: str | Estimator | None = None,
    gapfill: str | GapFiller | None = None,
    signals: Sequence[str | SystematicsModel] | None = None,
    drift: str | SystematicsModel | None = None,
    calibrations: Sequence[Calibration] = (),
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: Progress = ignore_progress,
    fresh: bool = False,
    **settings: Any,
) -> Scan:
    """Calibrate and clean a campaign as `run` does, and search its EP sessions for a signal at every frequency f.

    Return a `Scan`, with the amplitude, its upper limit and the false-alarm probability at each f, and the peaks.

    signal: what the differential acceleration Γ1x − Γ2x is searched for. The time t counts from the first sample of the
        first EP session.
        acceleration: a cos 2πft + b sin 2πft, in m/s².
        delta: (a cos 2πft + b sin 2πft) g_x, which is an Eötvös parameter δ that oscillates.
        sky: x̂(t)·(a cos 2πft + b sin 2πft), a force fixed on the sky. x̂ is the direction of the sensitive axis, and a
            and b are vectors in the J2000 frame, in m/s². This needs the satellite's attitude.
    lowest, highest: the range of frequencies, in Hz.
    coherence: the number of periods for which the signal keeps its phase.
    out: a folder in which the sessions' fits are cached, and may be reused from. The scan itself is not written there.

    The other arguments are those of `run`, and methods of your own can be passed in the same way.

    >>> import microscope_core as mc
    >>> signals = [{"kind": "delta", "amplitude": 2e-13, "frequency": 1e-3}]
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}], signals=signals)
    >>> peak = mc.scan_campaign(simulation.sessions, "delta").peaks[0]
    >>> print(f"{peak.frequency:.4f} Hz, amplitude {peak.amplitude:.0e}")
    0.0010 Hz, amplitude 2e-13
    """
    _check_search_range(lowest, highest, coherence)
    kind = _parse_signal(signal)
    methods = given_methods(estimator, gapfill, drift, signals, calibrations)
    context = Context(out=out, fresh=fresh, workers=workers, scheduler=scheduler, progress=progress)
    opener = partial(open_campaign, path, unit, settings, methods)
    sessions, diagnostics = context.work_on(opener, partial(_calibrate_and_scan_sessions, kind, highest))
    with one_thread():
        bands = _plan_bands(sessions, kind, lowest, highest, coherence)
        return _combine_sessions(sessions, kind, bands, coherence, diagnostics, progress)


def _check_search_range(lowest: float, highest: float, coherence: float) -> None:
    """Raise InputError unless the frequencies (Hz) and the coherence time (periods) are usable."""
    if not 0 <= lowest < highest <= 2:  # the Nyquist frequency of the mission's 4 Hz data
        raise InputError(f"The scan is from {lowest:g} to {highest:g} Hz; give 0 ≤ lowest < highest ≤ 2.")
    if not coherence >= 1:
        raise InputError(f"coherence is {coherence:g}; give a number of periods, 1 or more.")


def _parse_signal(signal: str) -> SignalKind:
    """Return the kind of signal that the user named, in any letter case. Raise InputError if there is no such kind."""
    kinds: tuple[SignalKind, ...] = get_args(SignalKind)
    for kind in kinds:
        if kind == str(signal).strip().lower():
            return kind
    raise InputError(f"The signal is {signal!r}; choose from {', '.join(kinds)}.")


def _calibrate_and_scan_sessions(
    kind: SignalKind, highest: float, campaign: OpenCampaign
) -> tuple[Sessions, list[Diagnostic]]:
    """Calibrate the campaign, and tabulate each EP session's normal equations up to the frequency `highest` (Hz).

    Return those tables in the order of the sessions' dates, and the diagnostics of the calibration. A session that the
    user has cut into segments gives one table for each segment.
    """
    scannable = {segment.name for segment in _scannable_segments(campaign.segments, kind)}
    screening, driver, solution, left_out = campaign.screen_and_solve()
    # Each request describes one segment, corrected with the final values of the instrument's parameters.
    requests = [request for request in driver.requests_at(solution) if request.segment.name in scannable]
    if not requests:
        raise InputError("None of the sessions that could be scanned is left. See `microscope run` for why.")
    jobs = {index: (request, kind, highest) for index, request in enumerate(requests)}
    segments = [request.segment for request in requests]
    sessions = []
    for _, session in map_longest_first(campaign.map, scan_session, jobs, segments):
        sessions.append(session)
        campaign.progress("Scanning the sessions", len(sessions), len(jobs))
    diagnostics = list(build_result(solution, driver.segments, screening, left_out).diagnostics)
    diagnostics += spectrum_only_notes(campaign.analysis.fitter)
    for segment in campaign.segments:
        if segment.science and segment.name not in scannable:
            diagnostics.append(warning(Code.LEFT_OUT, f"{segment.name} has no attitude, and is not scanned."))
    return sorted(sessions, key=lambda session: (session.start, session.name)), diagnostics


def _scannable_segments(segments: Sequence[Segment], kind: SignalKind) -> list[Segment]:
    """Return the EP segments that have the channels which this signal needs. Raise InputError if none has."""
    ep_segments = [segment for segment in segments if segment.science]
    if not ep_segments:
        raise InputError("The campaign has no EP session that can be scanned. `microscope inspect` lists its sessions.")
    usable = [segment for segment in ep_segments if kind != "sky" or has_attitude(segment)]
    if not usable:
        raise InputError(
            f"A force fixed on the sky needs the attitude, and no EP session has it. Add {names.QUATERNION[0]}.bin to "
            f"{names.QUATERNION[-1]}.bin (docs/archive.md). A scenario with attitude = true writes them."
        )
    return usable


def _plan_bands(
    sessions: Sessions, kind: SignalKind, lowest: float, highest: float, coherence: float
) -> list[CoherenceBand]:
    """Return the bands that cover as much of the requested range (Hz) as the sessions can measure.

    Raise InputError if they can measure none of it, or if it would hold too many frequencies.
    """
    if kind == "acceleration":
        # A plain acceleration that makes fewer than two cycles in a session cannot be told from the session's drift.
        lowest_measurable = 2 / max(session.duration for session in sessions)
    else:
        lowest_measurable = 1 / time_span(sessions)
    bands = list(split_into_bands(sessions, max(lowest, lowest_measurable), highest, coherence))
    if not bands:
        raise InputError(f"These sessions show nothing below {lowest_measurable:.3g} Hz. Raise the highest frequency.")
    count = sum(band.count for band in bands)
    if count > _MAX_FREQUENCIES:
        raise InputError(f"That scan has {count:.2g} frequencies, and the most is {_MAX_FREQUENCIES:.0e}. Split it.")
    return bands


def _combine_sessions(
    sessions: Sessions,
    kind: SignalKind,
    bands: Sequence[CoherenceBand],
    coherence: float,
    calibration_diagnostics: list[Diagnostic],
    progress: Progress,
) -> Scan:
    """Combine the sessions' tables over all the bands, and return the finished scan with its peaks and upper limits."""
    is_delta = kind == "delta"
    combined = _combine_over_bands(bands, is_delta, progress)
    # The trials factor depends only on the sessions' dates and weights, and not on their data, so its seed is fixed.
    trials = TrialsFactor.estimate(bands, np.random.default_rng(0))
    peaks = find_peaks(combined, bands, is_delta, trials.false_alarm)
    # A limit must hold for any phase, so it needs both the cosine and the sine of each component that the sessions can
    # see. Where one is not measured, the information is set to zero, which makes the limit infinite.
    components = _count_visible_components(sessions)
    is_fully_measured = combined.measured_directions >= 2 * components
    weakest_information = np.where(is_fully_measured, combined.weakest_information, 0.0)
    return Scan(
        frequencies=combined.frequencies,
        values=combined.values,
        sigmas=combined.sigmas,
        amplitudes=combined.amplitudes,
        upper_limits=upper_limits(combined.chi2, combined.dof, weakest_information),
        false_alarm=trials.false_alarm(combined.chi2, combined.dof),
        peaks=tuple(peaks),
        diagnostics=(*_scan_diagnostics(sessions, bands, components, coherence), *calibration_diagnostics),
        sky=_sky_power(combined, sessions, coherence) if kind == "sky" else None,
    )


def _combine_over_bands(bands: Sequence[CoherenceBand], is_delta: bool, progress: Progress) -> CombinedScan:
    """Return the combined periodogram on the grids of all the bands. is_delta: the signal is a δ that oscillates."""
    total = sum(band.count for band in bands)
    done = 0
    chunks = []
    for band in bands:
        for chunk in combine_over_band(band, is_delta):
            chunks.append(chunk)
            done += len(chunk.frequencies)
            progress("Combining them", done, total)
    return CombinedScan.concatenate(chunks)


def _sky_power(combined: CombinedScan, sessions: Sessions, coherence: float) -> SkyPower:
    """Return the statistics of a sky scan from which a limit on a random field, such as dark matter, can be set."""
    return SkyPower(
        chi2=combined.chi2,
        dof=combined.dof,
        information=combined.total_information,
        modes=combined.effective_modes,
        spread=combined.time_spread,
        coherence=coherence,
        sessions=tuple(session.name for session in sessions),
        instrument_lines=list_instrument_lines(sessions, combined.frequencies[0], combined.frequencies[-1]),
    )


def _count_visible_components(sessions: Sessions) -> int:
    """Return how many independent components of the signal the sessions see: up to 3 for a force on the sky, or else 1.

    The signal is a sum of known templates m_j(t), such as the three components of x̂(t), each times a sinusoid. The
    count is the numerical rank of the templates' Gram matrix, ∫ m_j m_k dt over all the sessions.
    """
    # Each session holds its templates as the coefficients of a few complex exponentials, the sidebands.
    gram = sum(session.duration * (session.sidebands.mix.conj().T @ session.sidebands.mix).real for session in sessions)
    eigenvalues = np.linalg.eigvalsh(gram)
    return int(np.count_nonzero(eigenvalues > 2 * MIN_INFORMATION_FRACTION * eigenvalues.mean()))


def _scan_diagnostics(
    sessions: Sessions, bands: Sequence[CoherenceBand], visible_components: int, coherence: float
) -> Iterator[Diagnostic]:
    """Yield what limits the scan: unseen directions, the signal's coherence, and each session's own diagnostics."""
    all_components = len(sessions[0].numerator)
    if visible_components < all_components:
        yield warning(
            Code.COVERAGE,
            f"The sessions see only {visible_components} of the 3 directions on the sky. Amplitudes and limits are of "
            "the part of the force along those. Sessions from other seasons would see the rest.",
        )
    incoherent_bands = [band for band in bands if len(band.groups) > 1]
    if incoherent_bands:
        threshold = incoherent_bands[0].lowest
        message = f"Above {threshold:.3g} Hz the campaign outlasts the signal's coherence, and is combined by power."
        yield note(Code.COHERENCE, message)
    single_session_limit = coherence / max(session.duration for session in sessions)
    if single_session_limit < bands[-1].highest:
        yield warning(
            Code.COHERENCE,
            f"Above {single_session_limit:.3g} Hz a single session outlasts the signal's coherence, so the limits "
            "there are too tight. Cut the sessions into shorter `segments`.",
        )
    for session in sessions:
        yield from session.diagnostics
