"""A campaign's scan, from its files to a Scan."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, get_args

import numpy as np

from microscope_core.campaign.context import Context, OpenCampaign
from microscope_core.campaign.opening import PathLike, given_methods, open_campaign
from microscope_core.campaign.scan.combination import LEAST_SHARE, Band, Combined, Group, bands_of, combined_over, span
from microscope_core.campaign.scan.peaks import instrument_lines, peaks_of
from microscope_core.campaign.scan.trials import Trials
from microscope_core.campaign.scheduling import longest_first
from microscope_core.campaign.summary import summarise
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import (
    Diagnostic,
    note,
    warning,
)
from microscope_core.data.progress import Progress, silent
from microscope_core.data.scan import Scan, SkyPower
from microscope_core.data.session import Session
from microscope_core.errors import InputError
from microscope_core.interfaces import Calibration, Estimator, GapFiller, SystematicsModel
from microscope_core.io.mission import names
from microscope_core.series.methods import one_thread
from microscope_core.series.scan.statistics import upper_limits
from microscope_core.session.scan import Kind, has_attitude, scan_session
from microscope_core.session.segments import Segment

# In Hz. The noise is lowest below this, and a year has two million frequencies up to it.
HIGHEST = 0.02
# In periods: that of a field which moves as the Galaxy's dark matter does.
COHERENCE = 1e6
_MOST_FREQUENCIES = 2e7


def scan_campaign(
    path: PathLike | Sequence[Session],
    signal: str = "acceleration",
    *,
    lowest: float = 0.0,
    highest: float = HIGHEST,
    coherence: float = COHERENCE,
    out: PathLike | None = None,
    unit: str | None = None,
    estimator: str | Estimator | None = None,
    gapfill: str | GapFiller | None = None,
    signals: Sequence[str | SystematicsModel] | None = None,
    drift: str | SystematicsModel | None = None,
    calibrations: Sequence[Calibration] = (),
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: Progress = silent,
    fresh: bool = False,
    **settings: Any,
) -> Scan:
    """Calibrate and clean a campaign as `run` does, and search its EP sessions for a signal at every frequency f.

    signal: what Γ1x − Γ2x is searched for, with t from the first sample of the first EP session.
        acceleration: a cos 2πft + b sin 2πft, in m/s².
        delta: the same times g_x, which is a δ that oscillates.
        sky: x̂(t)·(a cos 2πft + b sin 2πft), with vectors a and b in J2000 and in m/s². It needs the attitude.
    lowest, highest: in Hz. coherence: for how many periods the signal keeps its phase.
    The rest is as in `run`, methods of your own included. `out` only keeps and reuses the sessions' fits.

    >>> import microscope_core as mc
    >>> signals = [{"kind": "delta", "amplitude": 2e-13, "frequency": 1e-3}]
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}], signals=signals)
    >>> peak = mc.scan_campaign(simulation.sessions, "delta").peaks[0]
    >>> print(f"{peak.frequency:.4f} Hz, amplitude {peak.amplitude:.0e}")
    0.0010 Hz, amplitude 2e-13
    """
    kind = _checked(signal, lowest, highest, coherence)
    methods = given_methods(estimator, gapfill, drift, signals, calibrations)
    context = Context(out=out, fresh=fresh, workers=workers, scheduler=scheduler, progress=progress)
    opener = partial(open_campaign, path, unit, settings, methods)
    sessions, alerts = context.work_on(opener, partial(_scanned_sessions, kind, highest))
    with one_thread():
        return _scan_of(sessions, kind, (lowest, highest), coherence, alerts, progress)


def _scanned_sessions(kind: Kind, highest: float, campaign: OpenCampaign) -> tuple[Group, list[Diagnostic]]:
    """In order of time, with the warnings on the campaign."""
    wanted = {segment.name for segment in _scannable(campaign.segments, kind)}
    screening, driver, solution, left_out = campaign.solved()
    requests = [request for request in driver.requests_at(solution) if request.segment.name in wanted]
    if not requests:
        raise InputError("None of the sessions that could be scanned is left. See `microscope run` for why.")
    jobs, sessions = {index: (request, kind, highest) for index, request in enumerate(requests)}, []
    for _, session in longest_first(campaign.map, scan_session, jobs, [request.segment for request in requests]):
        sessions.append(session)
        campaign.progress("Scanning the sessions", len(sessions), len(jobs))
    alerts = list(summarise(solution, driver.segments, screening, left_out).diagnostics)
    unscanned = (one.name for one in campaign.segments if one.science and one.name not in wanted)
    alerts += [warning(Code.LEFT_OUT, f"{name} has no attitude, and is not scanned.") for name in unscanned]
    return sorted(sessions, key=lambda session: (session.start, session.name)), alerts


def _checked(signal: str, lowest: float, highest: float, coherence: float) -> Kind:
    if not 0 <= lowest < highest <= 2:
        raise InputError(f"The scan is from {lowest:g} to {highest:g} Hz; give 0 ≤ lowest < highest ≤ 2.")
    if not coherence >= 1:
        raise InputError(f"coherence is {coherence:g}; give a number of periods, 1 or more.")
    kinds: tuple[Kind, ...] = get_args(Kind)
    for kind in kinds:
        if kind == str(signal).strip().lower():
            return kind
    raise InputError(f"The signal is {signal!r}; choose from {', '.join(kinds)}.")


def _scannable(segments: Sequence[Segment], kind: Kind) -> list[Segment]:
    if not (science := [segment for segment in segments if segment.science]):
        raise InputError("The campaign has no EP session that can be scanned. `microscope inspect` lists its sessions.")
    if not (usable := [segment for segment in science if kind != "sky" or has_attitude(segment)]):
        raise InputError(
            f"A force fixed on the sky needs the attitude, and no EP session has it. Add {names.QUATERNION[0]}.bin to "
            f"{names.QUATERNION[-1]}.bin (docs/archive.md). A scenario with attitude = true writes them."
        )
    return usable


def _scan_of(
    sessions: Group,
    kind: Kind,
    limits: tuple[float, float],
    coherence: float,
    alerts: list[Diagnostic],
    progress: Progress,
) -> Scan:
    # A plain acceleration that is slower than a session cannot be told from its drift.
    slowest = 2 / max(one.duration for one in sessions) if kind == "acceleration" else 1 / span(sessions)
    if not (bands := list(bands_of(sessions, max(limits[0], slowest), limits[1], coherence))):
        raise InputError(f"These sessions show nothing below {slowest:.3g} Hz. Raise the highest frequency.")
    count = sum(band.count for band in bands)
    if count > _MOST_FREQUENCIES:
        raise InputError(f"That scan has {count:.2g} frequencies, and the most is {_MOST_FREQUENCIES:.0e}. Split it.")
    parts: list[Combined] = []
    for part in (part for band in bands for part in combined_over(band, kind == "delta")):
        parts.append(part)
        progress("Combining them", sum(len(one.chi2) for one in parts), count)
    # The trials depend on the sessions' dates and weights alone, so they need no seed of the user's.
    whole, chances = Combined.joined(parts), Trials.of(bands, np.random.default_rng(0)).false_alarm
    del parts
    peaks, directions = peaks_of(whole, bands, kind == "delta", chances), _directions_seen(sessions)
    weakest = np.where(whole.seen >= 2 * directions, whole.weakest, 0.0)
    return Scan(
        frequencies=whole.frequencies,
        values=whole.values,
        sigmas=whole.sigmas,
        amplitudes=whole.amplitudes,
        upper_limits=upper_limits(whole.chi2, whole.dof, weakest),
        false_alarm=chances(whole.chi2, whole.dof),
        peaks=tuple(peaks),
        diagnostics=(*_notes(sessions, bands, directions, coherence), *alerts),
        sky=_sky_power(whole, sessions, coherence) if kind == "sky" else None,
    )


def _sky_power(whole: Combined, sessions: Group, coherence: float) -> SkyPower:
    return SkyPower(
        chi2=whole.chi2,
        dof=whole.dof,
        information=whole.information,
        modes=whole.modes,
        spread=whole.spread,
        coherence=coherence,
        sessions=tuple(session.name for session in sessions),
        instrument_lines=instrument_lines(sessions, whole.frequencies[0], whole.frequencies[-1]),
    )


def _directions_seen(sessions: Group) -> int:
    sight = sum(one.duration * (one.sidebands.mix.conj().T @ one.sidebands.mix).real for one in sessions)
    strengths = np.linalg.eigvalsh(sight)
    return int(np.count_nonzero(strengths > 2 * LEAST_SHARE * strengths.mean()))


def _notes(sessions: Group, bands: Sequence[Band], directions: int, coherence: float) -> Iterator[Diagnostic]:
    if directions < len(sessions[0].numerator):
        yield warning(
            Code.COVERAGE,
            f"The sessions see only {directions} of the 3 directions on the sky. Amplitudes and limits are of the part "
            "of the force along those. Sessions from other seasons would see the rest.",
        )
    if math.isfinite(split := min((band.lowest for band in bands if len(band.groups) > 1), default=math.inf)):
        message = f"Above {split:.3g} Hz the campaign outlasts the signal's coherence, and is combined by power."
        yield note(Code.COHERENCE, message)
    if (outlasted := coherence / max(one.duration for one in sessions)) < bands[-1].highest:
        yield warning(
            Code.COHERENCE,
            f"Above {outlasted:.3g} Hz a single session outlasts the signal's coherence, so the limits there are too "
            "tight. Cut the sessions into shorter `segments`.",
        )
    yield from (diagnostic for session in sessions for diagnostic in session.diagnostics)
