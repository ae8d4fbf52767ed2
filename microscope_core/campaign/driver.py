"""Calibrating the instrument and estimating δ: Gauss–Newton iteration around Algorithm 1 of Bergé et al.

A campaign is a set of measurement sessions, and a segment is a session or a part of one. Most segments calibrate some
of the instrument's parameters. The EP segments, also called science segments, measure the violation δ of the
equivalence principle. Every segment's data depend on all the parameters, so there are two nested iterations:

- The outer one is costly. Fitting a segment at one set of parameter values linearises the measurement equation there:
  it gives the segment's estimates, and how they would change at any other values. The segments are linearised again
  at each new solution, until that would change nothing. Two or three times is usual.
- The inner one is cheap, since it runs on those linear equations (`campaign/combination.py`). It is Algorithm 1 of
  arXiv:2012.06484: each "pass" solves every calibration in turn, with the other parameters at their latest values.
  With the setting `joint`, one least-squares solve of all the equations takes the place of the passes.

Last, the EP segments are solved together for δ, with the calibration's errors propagated to it.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from attrs import evolve, field, frozen

from microscope_core.builtin import SCIENCE
from microscope_core.campaign.bad_sessions import SessionsFailed
from microscope_core.campaign.cache.job_cache import JobCache
from microscope_core.campaign.combination import CampaignSystem, Estimates, Step
from microscope_core.campaign.epochs import Epochs, find_drifting_parameters
from microscope_core.campaign.monte_carlo import draw_parameters, propagate_draws
from microscope_core.campaign.scheduling import map_longest_first
from microscope_core.campaign.short_segments import has_short_segments, widen_short_segments
from microscope_core.data.arrays import Floats
from microscope_core.data.progress import Progress
from microscope_core.data.result import LeftOut
from microscope_core.errors import InputError, MicroscopeError, PluginError
from microscope_core.series.cleaning.detections import Detections
from microscope_core.session.analysis import Analysis, StartingPoint
from microscope_core.session.reduction import FitRequest, SegmentSystem, reduce_session
from microscope_core.session.segments import Segment, delta_parameter_name, parameters_of
from microscope_core.workers.mapping import Mapper

# The passes that find where to linearise next cost almost nothing, so they may go on to this many, four times the
# default limit on the passes that are reported.
_MAX_INNER_PASSES = 20
# In σ. Those passes end when no parameter moves by this much, a hundredth of the default tolerance.
_INNER_TOLERANCE = 1e-3
# In σ. A linearisation that is this near to the solution is accepted. The instrument's terms are linear over far more
# than this, but a signal that the user adds need not be.
_LINEAR_RANGE = 10.0
# The first linearisation only has to come near the solution, so it uses at most this many valid samples of each
# segment. That is 20 orbits at 4 Hz.
_PRELIMINARY_SAMPLES = 476_000


@frozen(eq=False)
class CampaignSolution:
    """The estimates of a campaign's parameters, and how they were reached.

    campaign: the segments' equations from the last linearisation.
    passes: for each reported pass, the estimates after it and the largest move that it made, in σ.
    calibrated: the estimates after the last pass.
    science_step: the solve of the EP segments alone, with the instrument held at `calibrated`.
    final: the estimates to report.
    converged: whether both the linearisations and the passes met the tolerance.
    linearisation_distance: if the linearisations did not converge, how far the last one lay from the solution, in σ.
    """

    campaign: CampaignSystem
    passes: list[tuple[Estimates, float]]
    calibrated: Estimates
    science_step: Step
    final: Estimates
    converged: bool
    linearisation_distance: float | None = None


@frozen(eq=False)
class Driver:
    """Sends the segments' fits to the workers, and iterates them to a solution.

    analysis: the methods and settings of the run.
    segments: the segments to fit.
    map: runs a function on many jobs in the workers.
    progress: is called with a stage's name, the fits done and their total.
    diagnose: whether the fits, apart from the preliminary ones, also make their tests and their curves for the report.
    cache: the fits that earlier runs made. The default one holds and stores nothing.
    """

    analysis: Analysis
    segments: Sequence[Segment]
    map: Mapper
    progress: Progress
    diagnose: bool = True
    cache: JobCache = field(factory=JobCache)

    def solve(self) -> CampaignSolution:
        """Fit the segments as often as is needed, and return the solution. Raises SessionsFailed if any fit fails."""
        settings = self.analysis.settings
        at_priors, campaign, linearisation_distance = self._linearise_until_converged()
        if has_short_segments(campaign):
            campaign = widen_short_segments(campaign, iterate_passes(campaign), delta_parameter_name(self.segments))
        if settings.joint:
            joint = campaign.solve_jointly(campaign.priors())
            passes = [(joint, _distance_from_linearisation(campaign, joint))]
        else:
            passes = self._reported_passes(at_priors, campaign)
        calibrated, last_move = passes[-1]

        science_step = campaign.solve_science_segments(calibrated)
        # A joint fit has δ already, unless some parameters are to have a value of their own in each EP segment.
        final = calibrated if settings.joint and not settings.per_session else science_step.estimates
        if settings.propagate == "monte-carlo" and campaign.science_indices:
            final = self._with_monte_carlo_errors(campaign, calibrated, science_step, final)
        converged = linearisation_distance is None and (settings.joint or last_move < settings.tolerance)
        return CampaignSolution(campaign, passes, calibrated, science_step, final, converged, linearisation_distance)

    def export(self, solution: CampaignSolution, folder: Path, doubts: tuple[str, ...], *, blind: bool) -> None:
        """Write each segment's calibrated data to `folder`.

        doubts: the reasons why the run is not trusted.
        blind: whether the data include a hidden δ.
        """
        requests = [
            evolve(request, export=folder, doubts=doubts, blind=blind) for request in self.requests_at(solution)
        ]
        self._fit_all("Exporting", requests)

    def requests_at(self, solution: CampaignSolution) -> list[FitRequest]:
        """Return a request for each segment that corrects it with the final values, and cleans it as its last fit did.

        Even after a joint fit, these requests do not fit the parameters of other segments' calibrations.
        """
        requests = self._requests(solution.final, solution.campaign)
        return [evolve(request, start=evolve(request.start, sigmas=None)) for request in requests]

    def _fit_all(self, stage: str, requests: Sequence[FitRequest]) -> list[SegmentSystem]:
        """Return the equations for each request, from the cache or from a new fit.

        Every fit is tried before SessionsFailed is raised, so that it lists all the failures.

        stage: the name under which the progress is shown.
        """
        cache_paths = [self.cache.entry_path_of_fit(request) for request in requests]
        systems: dict[int, SegmentSystem] = {}
        for index, request in enumerate(requests):
            if cached := self.cache.read_fit(cache_paths[index], request):
                systems[index] = cached
        self.progress(stage, len(systems), len(requests))

        jobs = {index: request for index, request in enumerate(requests) if index not in systems}
        segments = [request.segment for request in requests]
        failures: dict[int, MicroscopeError] = {}
        for index, outcome in map_longest_first(self.map, _fit_or_return_error, jobs, segments):
            if isinstance(outcome, MicroscopeError):
                failures[index] = outcome
            else:
                systems[index] = self.cache.write(cache_paths[index], outcome)
            self.progress(stage, len(systems) + len(failures), len(requests))
        if failures:
            bad = [LeftOut(segments[index].name, "bad", str(failures[index])) for index in sorted(failures)]
            raise SessionsFailed(bad, any(isinstance(error, InputError) for error in failures.values()))
        return [systems[index] for index in range(len(requests))]

    def _requests(self, estimates: Estimates, previous: CampaignSystem) -> list[FitRequest]:
        """Return a request to fit each segment at `estimates`, with the PSD and the cleaning of its `previous` fit."""
        # A parameter with no segment of its own gets an infinite σ, so that a joint fit takes it wherever it shows.
        measured = [name for segment in self.segments for name in segment.own_parameters]
        is_unmeasured = ~np.isin(self.analysis.names, measured)
        requests = []
        for index, (segment, system) in enumerate(zip(self.segments, previous.systems, strict=True)):
            applicable = previous.estimates_for_segment(index, estimates)
            sigmas = np.where(is_unmeasured, np.inf, applicable.sigmas)
            start = StartingPoint(applicable.values, sigmas, system.noise, system.start.detections)
            requests.append(FitRequest(segment, self.analysis, start))
        return requests

    def _requests_at_priors(self, *, preliminary: bool) -> list[FitRequest]:
        """Return the requests of the first linearisation. It is `preliminary` if another one will follow."""
        prior_values, _ = self.analysis.priors
        if not preliminary:
            start = StartingPoint(prior_values)
            return [FitRequest(segment, self.analysis, start, self.diagnose) for segment in self.segments]
        # Empty detections switch the search for disturbances off. It would clean away the signals that the uncalibrated
        # instrument leaves in the data.
        start = StartingPoint(prior_values, detections=Detections())
        shortened = [evolve(segment, max_samples=_PRELIMINARY_SAMPLES) for segment in self.segments]
        return [FitRequest(segment, self.analysis, start) for segment in shortened]

    def _linearise_until_converged(self) -> tuple[CampaignSystem, CampaignSystem, float | None]:
        """Run the outer iteration, and return the equations of its first and of its last linearisation.

        The third value is None if it converged. Otherwise it is the last linearisation's distance from the solution,
        in σ. Both sets of equations have the same unknowns, which are those that the last one called for.
        """
        settings = self.analysis.settings
        # A joint fit needs a second round, because its segments choose their columns by the errors of the first.
        max_rounds = max(settings.max_passes, 2 if settings.joint else 1)
        requests = self._requests_at_priors(preliminary=max_rounds > 1)
        at_priors = self._build_campaign(self._fit_all("Fitting at the priors", requests))
        campaign = at_priors
        estimates = iterate_passes(campaign)
        distance = _distance_from_linearisation(campaign, estimates)
        for round_number in range(2, max_rounds + 1):
            requests = [evolve(request, diagnose=self.diagnose) for request in self._requests(estimates, campaign)]
            if round_number == 2:  # this round searches for disturbances, and the later ones reuse what it finds
                requests = [evolve(request, start=evolve(request.start, detections=None)) for request in requests]
            campaign = self._build_campaign(self._fit_all(f"Fitting again ({round_number})", requests))
            estimates = campaign.solve_jointly(campaign.priors()) if settings.joint else iterate_passes(campaign)
            previous_distance = distance
            distance = _distance_from_linearisation(campaign, estimates)
            # Assume linear convergence: the next round would shrink the distance by the same factor as this one did.
            predicted_distance = distance * min(distance / max(previous_distance, 1e-300), 1)
            is_in_linear_range = distance < _LINEAR_RANGE and not self.analysis.equation.signal_parameters
            if predicted_distance < settings.tolerance or is_in_linear_range:
                return evolve(at_priors, epochs=campaign.epochs), campaign, None
        return evolve(at_priors, epochs=campaign.epochs), campaign, None if distance < settings.tolerance else distance

    def _build_campaign(self, systems: Sequence[SegmentSystem]) -> CampaignSystem:
        """Return the segments' equations as one system.

        If repeated calibrations disagree on a parameter of the instrument, and the settings allow for ageing, that
        parameter gets a separate unknown for each of them.
        """
        names = self.analysis.names
        cleaning = self.analysis.settings.clean
        without_ageing = CampaignSystem(systems, self.analysis, Epochs.of(systems, names))
        if not (cleaning.enabled and cleaning.ageing):
            return without_ageing
        ep_purposes = [purpose for segment in self.segments for purpose in segment.purposes if purpose.name == SCIENCE]
        # The parameters that the EP segments measure are never split.
        science_parameters = {*parameters_of(ep_purposes), *self.analysis.equation.signal_parameters}
        instrument_parameters = set(names) - science_parameters
        common_values = iterate_passes(without_ageing).values
        drifting = find_drifting_parameters(systems, names, common_values, instrument_parameters)
        return evolve(without_ageing, epochs=Epochs.of(systems, names, drifting))

    def _reported_passes(self, at_priors: CampaignSystem, campaign: CampaignSystem) -> list[tuple[Estimates, float]]:
        """Return the passes that the result lists: the estimates after each, and the largest move that it made in σ.

        The first pass uses the equations that were linearised `at_priors`, since that is all that Algorithm 1 would
        know by then. The later ones use the final equations, `campaign`.
        """
        settings = self.analysis.settings
        first_pass = at_priors.solve_one_pass(at_priors.priors())
        move = _largest_move(first_pass, at_priors.priors().values)
        passes = [(first_pass, move)]
        # The later passes go on from those values. Their errors must be in terms of the final equations' noise.
        current = evolve(campaign.solve_one_pass(campaign.priors()), values=first_pass.values)
        min_passes = max(settings.min_passes, 2)
        while len(passes) < settings.max_passes and (len(passes) < min_passes or move >= settings.tolerance):
            previous_values = current.values
            current = campaign.solve_one_pass(current)
            move = _largest_move(current, previous_values)
            passes.append((current, move))
        return passes

    def _with_monte_carlo_errors(
        self, campaign: CampaignSystem, calibrated: Estimates, science_step: Step, final: Estimates
    ) -> Estimates:
        """Return the `final` values with errors that come from correcting the EP segments with drawn calibrations."""
        settings = self.analysis.settings
        draws = draw_parameters(calibrated, science_step, settings.draws, np.random.default_rng(settings.seed))
        # Each segment is fitted at its last starting point again, so that it gives the same equations as before.
        requests = [
            FitRequest(
                self.segments[index],
                self.analysis,
                campaign.systems[index].start,
                draws=draws.deviations[:, campaign.epochs.unknown_indices[index]],
            )
            for index in campaign.science_indices
        ]
        refitted = self._fit_all("Redrawing the parameters", requests)
        shifts = np.zeros((settings.draws, campaign.equation_count))
        for index, system in zip(campaign.science_indices, refitted, strict=True):
            rows = campaign.rows_of(index)
            shifts[:, rows] = system.draw_shifts
            shifts[:, rows] /= campaign.systems[index].error_inflation  # as the segment's equations were
        return evolve(propagate_draws(science_step, draws, shifts), values=final.values)


def _fit_or_return_error(request: FitRequest) -> SegmentSystem | MicroscopeError:
    """Return a segment's equations, or the error if the segment cannot be fitted. This runs in a worker."""
    try:
        return reduce_session(request)
    except MicroscopeError as error:
        # A faulty plugin or a full disk is no fault of the session, so it stops the run.
        if isinstance(error, PluginError) or request.export is not None:
            raise
        return error.with_traceback(None)  # the traceback would keep the segment's arrays alive


def iterate_passes(campaign: CampaignSystem, start: Estimates | None = None) -> Estimates:
    """Return the estimates to which the passes converge, from `start` or else from the priors."""
    current = start or campaign.priors()
    for _ in range(_MAX_INNER_PASSES):
        previous_values = current.values
        current = campaign.solve_one_pass(current)
        if _largest_move(current, previous_values) < _INNER_TOLERANCE:
            break
    return current


def _distance_from_linearisation(campaign: CampaignSystem, estimates: Estimates) -> float:
    """Return the largest difference, in σ, between an estimate and the value at which any segment was linearised."""
    return max(
        _largest_move(campaign.estimates_for_segment(index, estimates), system.start.values)
        for index, system in enumerate(campaign.systems)
    )


def _largest_move(estimates: Estimates, previous_values: Floats) -> float:
    """Return the largest change of any estimate from its previous value, in units of its standard error."""
    has_moved = estimates.values != previous_values  # a parameter that is held may have σ = 0
    moves = np.abs(estimates.values - previous_values)[has_moved] / estimates.sigmas[has_moved]
    return float(np.max(moves, initial=0.0))
