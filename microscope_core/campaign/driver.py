"""The paper's Algorithm 1, and the joint fit.

Fitting a segment at one set of parameter values linearises the measurement equation there: it gives the segment's
estimates, and how they would change at any other values. The passes run on those linear systems. The segments are
linearised again where the passes lead, until that would change nothing: two or three times is usual.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.builtin import SCIENCE
from microscope_core.campaign.bad_sessions import SessionsFailed
from microscope_core.campaign.combination import CampaignSystem, Estimates, Step
from microscope_core.campaign.epochs import Epochs, moving_parameters
from microscope_core.campaign.kept.keeper import Keeper
from microscope_core.campaign.monte_carlo import draw_parameters, propagated
from microscope_core.campaign.scheduling import longest_first
from microscope_core.campaign.short_segments import has_short_segments, widen_short_segments
from microscope_core.data.arrays import Floats
from microscope_core.data.progress import Progress
from microscope_core.data.result import LeftOut
from microscope_core.errors import InputError, MicroscopeError, PluginError
from microscope_core.series.cleaning.findings import Findings
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.reduction import FitRequest, SegmentSystem, reduce_session
from microscope_core.session.segments import Segment, headline_of, parameters_of
from microscope_core.workers.mapping import Mapper

# The passes that say where to linearise next cost nothing, so they go on to this many, or to this move in σ.
_MOST_TRIAL_PASSES, _TRIAL_TOLERANCE = 20, 1e-3
# In σ. The instrument's terms are linear over far more than this; a user's signal need not be.
_SURELY_LINEAR = 10.0
# The first linearisation only has to come near the solution, and 20 orbits of a session do that.
_FIRST_SAMPLES = 476_000


@frozen(eq=False)
class CampaignSolution:
    """passes: the estimates after each, with its largest move in σ. science: the last step, on the EP sessions.

    unsettled_by: if the linearisations did not settle, how far the last one lay from the solution, in σ.
    """

    campaign: CampaignSystem
    passes: list[tuple[Estimates, float]]
    calibrated: Estimates
    science: Step
    final: Estimates
    converged: bool
    unsettled_by: float | None = None


@frozen(eq=False)
class Driver:
    analysis: Analysis
    segments: Sequence[Segment]
    map: Mapper
    progress: Progress
    diagnose: bool = True
    keeper: Keeper = field(factory=Keeper)

    def solve(self) -> CampaignSolution:
        settings = self.analysis.settings
        first, campaign, unsettled_by = self._linearise_until_settled()
        if has_short_segments(campaign):
            campaign = widen_short_segments(campaign, iterate_passes(campaign), headline_of(self.segments))
        passes = self._jointly(campaign) if settings.joint else self._passes(first, campaign)
        calibrated = passes[-1][0]
        science = campaign.science_step(calibrated)
        final = calibrated if settings.joint and not settings.per_session else science.estimates
        if settings.propagate == "monte-carlo" and campaign.science:
            final = self._redrawn(campaign, calibrated, science, final)
        converged = unsettled_by is None and (settings.joint or passes[-1][1] < settings.tolerance)
        return CampaignSolution(campaign, passes, calibrated, science, final, converged, unsettled_by)

    def export(self, solution: CampaignSolution, folder: Path, doubts: tuple[str, ...]) -> None:
        """Write each segment's calibrated data to `folder`, with the doubts about the run."""
        requests = [evolve(request, export=folder, doubts=doubts) for request in self.requests_at(solution)]
        self._fit_all("Exporting", requests)

    def requests_at(self, solution: CampaignSolution) -> list[FitRequest]:
        """Each segment with its own columns, corrected by the final values and cleaned as it was."""
        return self._requests(solution.final, solution.campaign, own_columns=True)

    def _fit_all(self, stage: str, requests: Sequence[FitRequest]) -> list[SegmentSystem]:
        """Every session is tried before any failure is raised."""
        places = [self.keeper.place_of_fit(request) for request in requests]
        earlier = map(self.keeper.earlier_fit, places, requests)
        found: dict[int, SegmentSystem | MicroscopeError] = {i: system for i, system in enumerate(earlier) if system}
        self.progress(stage, len(found), len(requests))
        jobs = {index: request for index, request in enumerate(requests) if index not in found}
        for index, system in longest_first(self.map, _attempt, jobs, [request.segment for request in requests]):
            found[index] = system if isinstance(system, MicroscopeError) else self.keeper.keep(places[index], system)
            self.progress(stage, len(found), len(requests))
        if failures := {index: error for index, error in sorted(found.items()) if isinstance(error, MicroscopeError)}:
            bad = [LeftOut(requests[index].segment.name, "bad", str(error)) for index, error in failures.items()]
            raise SessionsFailed(bad, any(isinstance(error, InputError) for error in failures.values()))
        return [system for _, system in sorted(found.items()) if isinstance(system, SegmentSystem)]

    def _requests(self, at: Estimates, earlier: CampaignSystem, own_columns: bool = False) -> list[FitRequest]:
        # A parameter with no session of its own is worth fitting wherever it shows.
        unmeasured = ~np.isin(self.analysis.names, [name for segment in self.segments for name in segment.own])
        requests = []
        for index, (segment, system) in enumerate(zip(self.segments, earlier.systems, strict=True)):
            seen = earlier.seen_by(index, at)
            sigmas = None if own_columns else np.where(unmeasured, np.inf, seen.sigmas)
            start = StartingPoint(seen.values, sigmas, system.noise, system.start.findings)
            requests.append(FitRequest(segment, self.analysis, start))
        return requests

    def _linearise_until_settled(self) -> tuple[CampaignSystem, CampaignSystem, float | None]:
        """Return the systems at the priors, the last ones, and their distance from the solution (σ) if too far."""
        settings, priors = self.analysis.settings, self.analysis.priors[0]
        most = max(settings.max_passes, 2 if settings.joint else 1)
        if most == 1:
            requests = [FitRequest(one, self.analysis, StartingPoint(priors), self.diagnose) for one in self.segments]
        else:  # what the uncorrected instrument leaves in the data is not to be cleaned away
            start = StartingPoint(priors, findings=Findings())
            requests = [
                FitRequest(evolve(one, most_samples=_FIRST_SAMPLES), self.analysis, start) for one in self.segments
            ]
        first = campaign = self._combined(self._fit_all("Fitting at the priors", requests))
        estimates = iterate_passes(campaign)
        last_move = _move_from_start(campaign, estimates)
        for count in range(2, most + 1):
            requests = [evolve(request, diagnose=self.diagnose) for request in self._requests(estimates, campaign)]
            if count == 2:
                requests = [evolve(request, start=evolve(request.start, findings=None)) for request in requests]
            campaign = self._combined(self._fit_all(f"Fitting again ({count})", requests))
            estimates = campaign.jointly(campaign.priors()) if settings.joint else iterate_passes(campaign)
            move = _move_from_start(campaign, estimates)
            # Each move is a like share of the one before, which foretells the next.
            foretold = move * min(move / max(last_move, 1e-300), 1)
            if foretold < settings.tolerance or (move < _SURELY_LINEAR and not self.analysis.equation.signals):
                return evolve(first, epochs=campaign.epochs), campaign, None
            last_move = move
        return evolve(first, epochs=campaign.epochs), campaign, None if last_move < settings.tolerance else last_move

    def _combined(self, systems: Sequence[SegmentSystem]) -> CampaignSystem:
        """With a value for each epoch of the instrument's parameters on which the sessions disagree."""
        names, clean = self.analysis.names, self.analysis.settings.clean
        steady = CampaignSystem(systems, self.analysis, Epochs.of(systems, names))
        if not (clean.enabled and clean.ageing):
            return steady
        sought = parameters_of(p for segment in self.segments for p in segment.purposes if p.name == SCIENCE)
        instrument = set(names) - {*sought, *self.analysis.equation.signals}
        moving = moving_parameters(systems, names, iterate_passes(steady).values, instrument)
        return evolve(steady, epochs=Epochs.of(systems, names, moving))

    def _passes(self, first: CampaignSystem, campaign: CampaignSystem) -> list[tuple[Estimates, float]]:
        settings = self.analysis.settings
        opening = first.one_pass(first.priors())
        passes = [(opening, _largest_move(opening, first.priors().values))]
        if campaign is first:
            return passes
        current = evolve(campaign.one_pass(campaign.priors()), values=opening.values)
        least = max(settings.min_passes, 2)
        while len(passes) < settings.max_passes and (len(passes) < least or passes[-1][1] >= settings.tolerance):
            before, current = current.values, campaign.one_pass(current)
            passes.append((current, _largest_move(current, before)))
        return passes

    def _jointly(self, campaign: CampaignSystem) -> list[tuple[Estimates, float]]:
        estimates = campaign.jointly(campaign.priors())
        return [(estimates, _move_from_start(campaign, estimates))]

    def _redrawn(self, campaign: CampaignSystem, calibrated: Estimates, science: Step, final: Estimates) -> Estimates:
        settings = self.analysis.settings
        draws = draw_parameters(calibrated, science, settings.draws, np.random.default_rng(settings.seed))
        # The draws move about the systems' own point, so that the same fits give the same rows.
        requests = [
            FitRequest(
                self.segments[index],
                self.analysis,
                campaign.systems[index].start,
                draws=draws.deviations[:, campaign.epochs.unknowns[index]],
            )
            for index in campaign.science
        ]
        starts = campaign.row_starts
        shifts = np.zeros((settings.draws, starts[-1]))
        for index, system in zip(campaign.science, self._fit_all("Redrawing the parameters", requests), strict=True):
            shifts[:, starts[index] : starts[index + 1]] = system.shifts
            shifts[:, starts[index] : starts[index + 1]] /= campaign.systems[index].widened
        return evolve(propagated(science, draws, shifts), values=final.values)


def _attempt(request: FitRequest) -> SegmentSystem | MicroscopeError:
    try:
        return reduce_session(request)
    except MicroscopeError as error:
        # A faulty plugin or a full disk is no fault of the session.
        if isinstance(error, PluginError) or request.export is not None:
            raise
        return error.with_traceback(None)


def iterate_passes(campaign: CampaignSystem, start: Estimates | None = None) -> Estimates:
    """Return the estimates at which the passes end, from `start` or else from the priors."""
    current = start or campaign.priors()
    for _ in range(_MOST_TRIAL_PASSES):
        before, current = current.values, campaign.one_pass(current)
        if _largest_move(current, before) < _TRIAL_TOLERANCE:
            break
    return current


def _move_from_start(campaign: CampaignSystem, estimates: Estimates) -> float:
    """The farthest that any segment was linearised from these estimates, in σ."""
    return max(
        _largest_move(campaign.seen_by(i, estimates), one.start.values) for i, one in enumerate(campaign.systems)
    )


def _largest_move(estimates: Estimates, before: Floats) -> float:
    moved = estimates.values != before
    return float(np.max(np.abs(estimates.values - before)[moved] / estimates.sigmas[moved], initial=0.0))
