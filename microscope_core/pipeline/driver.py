"""The paper's Algorithm 1, and the joint fit.

A session is read and fitted at one set of parameter values, which gives its estimates and how they would change at
any other. The passes run on those linear systems. The sessions are read again, at the values that the passes lead
to, until a further reading would change nothing: the equation is nearly linear, so two or three are usual.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Floats
from microscope_core.data.progress import Progress
from microscope_core.data.result import LeftOut
from microscope_core.errors import InputError, MicroscopeError, PluginError
from microscope_core.pipeline.analysis import Analysis
from microscope_core.pipeline.bad_sessions import SessionsFailed
from microscope_core.pipeline.combination import Estimates, Stack, Step
from microscope_core.pipeline.executors import Mapper
from microscope_core.pipeline.monte_carlo import draw_parameters, propagated
from microscope_core.pipeline.reduction import System, Visit, reduce_session
from microscope_core.pipeline.session_fit import Start
from microscope_core.pipeline.tasks import Task

_LOOK_AHEAD = 20
# In σ. The instrument's terms are linear over far more than this; a user's signal need not be.
_SURELY_LINEAR = 10.0
# The first reading only has to come near the solution, and 20 orbits of a session do that.
_FIRST_LOOK = 476_000


@frozen(eq=False)
class Outcome:
    """passes: the estimates after each, with its largest move in σ. science: the last step, on the EP sessions."""

    stack: Stack
    passes: list[tuple[Estimates, float]]
    calibrated: Estimates
    science: Step
    final: Estimates
    converged: bool


@frozen(eq=False)
class Driver:
    analysis: Analysis
    tasks: Sequence[Task]
    map: Mapper
    progress: Progress
    diagnose: bool = True

    def solve(self) -> Outcome:
        settings = self.analysis.settings
        first, stack, settled = self._read_until_settled()
        passes = self._jointly(stack) if settings.joint else self._passes(first, stack)
        calibrated = passes[-1][0]
        science = stack.science_step(calibrated)
        final = calibrated if settings.joint and not settings.per_session else science.estimates
        if settings.propagate == "monte-carlo" and stack.science:
            final = self._redrawn(stack, calibrated, science, final)
        converged = settled and (settings.joint or passes[-1][1] < settings.tolerance)
        return Outcome(stack, passes, calibrated, science, final, converged)

    def export(self, outcome: Outcome, folder: Path) -> None:
        visits = self._visits(outcome.final, outcome.stack.systems, own_columns=True)
        self._read("Exporting", [evolve(visit, export=folder) for visit in visits])

    def _read(self, stage: str, visits: Sequence[Visit]) -> list[System]:
        """Every session is tried before any failure is raised."""
        found: dict[int, System | MicroscopeError] = {}
        self.progress(stage, 0, len(visits))
        for index, system in self.map(_attempt, visits):
            found[index] = system
            self.progress(stage, len(found), len(visits))
        if failures := {index: error for index, error in sorted(found.items()) if isinstance(error, MicroscopeError)}:
            bad = [LeftOut(visits[index].task.name, "bad", str(error)) for index, error in failures.items()]
            raise SessionsFailed(bad, any(isinstance(error, InputError) for error in failures.values()))
        return [system for _, system in sorted(found.items()) if isinstance(system, System)]

    def _visits(self, at: Estimates, earlier: Sequence[System], own_columns: bool = False) -> list[Visit]:
        # A parameter with no session of its own is worth fitting wherever it shows.
        unmeasured = ~np.isin(self.analysis.names, [name for task in self.tasks for name in task.own])
        sigmas = None if own_columns else np.where(unmeasured, np.inf, at.sigmas)
        return [
            Visit(task, self.analysis, Start(at.values, sigmas, system.noise))
            for task, system in zip(self.tasks, earlier, strict=True)
        ]

    def _read_until_settled(self) -> tuple[Stack, Stack, bool]:
        """The systems at the priors, the last ones, and whether these lie close enough to the solution."""
        settings = self.analysis.settings
        readings = max(settings.max_passes, 2 if settings.joint else 1)
        point = self.analysis.priors[0]
        opening = self.tasks if readings == 1 else [evolve(task, most_samples=_FIRST_LOOK) for task in self.tasks]
        visits = [Visit(task, self.analysis, Start(point), self.diagnose and readings == 1) for task in opening]
        first = stack = Stack(self._read("Fitting at the priors", visits), self.analysis)
        solution = _end_of_passes(stack)
        last_move = _largest_move(solution, point)
        for reading in range(2, readings + 1):
            point = solution.values
            visits = [evolve(visit, diagnose=self.diagnose) for visit in self._visits(solution, stack.systems)]
            stack = Stack(self._read(f"Fitting again ({reading})", visits), self.analysis)
            solution = stack.jointly(stack.priors()) if settings.joint else _end_of_passes(stack)
            move = _largest_move(solution, point)
            # Each move is a like share of the one before, which foretells the next.
            foretold = move * min(move / max(last_move, 1e-300), 1)
            if foretold < settings.tolerance or (move < _SURELY_LINEAR and not self.analysis.equation.signals):
                return first, stack, True
            last_move = move
        return first, stack, last_move < settings.tolerance

    def _passes(self, first: Stack, stack: Stack) -> list[tuple[Estimates, float]]:
        settings = self.analysis.settings
        opening = first.one_pass(first.priors())
        passes = [(opening, _largest_move(opening, first.priors().values))]
        if stack is first:
            return passes
        current = evolve(stack.one_pass(stack.priors()), values=opening.values)
        least = max(settings.min_passes, 2)
        while len(passes) < settings.max_passes and (len(passes) < least or passes[-1][1] >= settings.tolerance):
            before, current = current.values, stack.one_pass(current)
            passes.append((current, _largest_move(current, before)))
        return passes

    def _jointly(self, stack: Stack) -> list[tuple[Estimates, float]]:
        solution = stack.jointly(stack.priors())
        return [(solution, _largest_move(solution, stack.systems[0].start.values))]

    def _redrawn(self, stack: Stack, calibrated: Estimates, science: Step, final: Estimates) -> Estimates:
        settings = self.analysis.settings
        draws = draw_parameters(calibrated, science, settings.draws, np.random.default_rng(settings.seed))
        # The draws move about the systems' own point, so that the same fits give the same rows.
        visits = [
            Visit(self.tasks[index], self.analysis, stack.systems[index].start, draws=draws.deviations)
            for index in stack.science
        ]
        starts = stack.row_starts
        shifts = np.zeros((settings.draws, starts[-1]))
        for index, system in zip(stack.science, self._read("Redrawing the parameters", visits), strict=True):
            shifts[:, starts[index] : starts[index + 1]] = system.shifts
        return evolve(propagated(science, draws, shifts), values=final.values)


def _attempt(visit: Visit) -> System | MicroscopeError:
    try:
        return reduce_session(visit)
    except MicroscopeError as error:
        # A faulty plugin or a full disk is no fault of the session.
        if isinstance(error, PluginError) or visit.export is not None:
            raise
        return error.with_traceback(None)


def _end_of_passes(stack: Stack) -> Estimates:
    current = stack.priors()
    for _ in range(_LOOK_AHEAD):
        before, current = current.values, stack.one_pass(current)
        if _largest_move(current, before) < 1e-3:
            break
    return current


def _largest_move(estimates: Estimates, before: Floats) -> float:
    moved = estimates.values != before
    return float(np.max(np.abs(estimates.values - before)[moved] / estimates.sigmas[moved], initial=0.0))
