"""Stacking the sessions' weighted systems and solving them, with every error carried along."""

from collections.abc import Collection, Sequence

import numpy as np
from attrs import frozen

from microscope_core.campaign.epochs import Epochs
from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.runs import Agreement
from microscope_core.numerics.combination import agreement_of, pseudo_inverse
from microscope_core.session.analysis import Analysis
from microscope_core.session.reduction import SegmentSystem

_REFUSAL = (
    "The sessions cannot determine {}: these parameters are degenerate, or leave no signal. Add a session that "
    "separates them, or leave one out of `estimate`."
)


@frozen(eq=False)
class Estimates:
    """values = truth + errors @ ξ, with ξ independent unit normals: one for each prior, then each system's rows.

    An error shared by many sessions is one column of `errors`, so it cannot average down.
    """

    values: Floats
    errors: Floats

    @property
    def sigmas(self) -> Floats:
        sigmas: Floats = np.linalg.norm(self.errors, axis=1)
        return sigmas


@frozen(eq=False)
class Step:
    """New `estimates` of the `solved` parameters, and how they depend on the rest.

    gain: ∂values/∂(the stacked targets), shape (P, rows). sensitivity: ∂values/∂(held parameters), shape (P, P).
    """

    estimates: Estimates
    solved: Flags
    gain: Floats
    sensitivity: Floats


@frozen(eq=False)
class CampaignSystem:
    """Every session's system, in the order that numbers the sources of error.

    Its estimates are of the unknowns of `epochs`: the parameters, with a copy for each epoch of those that move.
    """

    systems: Sequence[SegmentSystem]
    analysis: Analysis
    epochs: Epochs

    @property
    def science(self) -> list[int]:
        return [index for index, system in enumerate(self.systems) if system.summary.science]

    @property
    def row_starts(self) -> list[int]:
        return np.cumsum([0, *(len(system.target) for system in self.systems)]).tolist()  # type: ignore[no-any-return]

    def priors(self) -> Estimates:
        values, sigmas = self.analysis.priors
        errors = np.hstack([np.diag(sigmas), np.zeros((len(values), self.row_starts[-1]))])
        return Estimates(values[self.epochs.owners], errors[self.epochs.owners])

    def seen_by(self, index: int, estimates: Estimates) -> Estimates:
        """The parameters as one segment takes them."""
        unknowns = self.epochs.unknowns[index]
        return Estimates(estimates.values[unknowns], estimates.errors[unknowns])

    def overall(self, estimates: Estimates) -> Estimates:
        """The parameters, each as its weighted mean over the epochs."""
        if not self.epochs.moving:
            return estimates
        averaging = self.epochs.averaging(estimates.sigmas)
        return Estimates(averaging @ estimates.values, averaging @ estimates.errors)

    def meant_for(self, index: int) -> set[str]:
        system = self.systems[index]
        return {*system.own, *(self.analysis.equation.signals if system.summary.science else ())}

    def solve(self, current: Estimates, active: dict[int, set[str]], apart: Collection[str] = ()) -> Step:
        """Least squares over the systems in `active`, each for its own set of parameters with the others held.

        apart: parameters that take a value of their own in each system, and are not combined.
        """
        names, starts = np.array(self.analysis.names), self.row_starts
        count = len(self.epochs.owners)
        design, held = np.zeros((2, starts[-1], count))
        misfit, solved = np.zeros(starts[-1]), np.zeros(count, bool)
        for index, wanted in active.items():
            system, unknowns = self.systems[index], self.epochs.unknowns[index]
            rows = slice(starts[index], starts[index + 1])
            own, local = np.isin(names, list(wanted)), np.isin(names, list(wanted & set(apart)))
            basis = np.linalg.qr(system.matrix[:, local])[0]
            matrix = (system.matrix - basis @ (basis.T @ system.matrix)) * ~local
            design[rows, unknowns], held[rows, unknowns] = matrix * own, matrix * ~own
            misfit[rows] = system.target - system.matrix @ (current.values[unknowns] - system.start.values)
            solved[unknowns] |= own & ~local
        gain = np.zeros((count, starts[-1]))
        if solved.any():
            gain[solved] = pseudo_inverse(design[:, solved], list(names[self.epochs.owners][solved]), _REFUSAL.format)
        sensitivity = -gain @ held
        errors = np.hstack([np.zeros((count, len(names))), gain])
        if self.analysis.settings.propagate != "none":
            errors += sensitivity @ current.errors
        estimates = Estimates(current.values + gain @ misfit, np.where(solved[:, None], errors, current.errors))
        return Step(estimates, solved, gain, sensitivity)

    def alone(self, index: int, final: Estimates) -> Step:
        """One segment's own estimates, by parameter, with the rest at their final values."""
        step, unknowns = self.solve(final, {index: set(self.systems[index].own)}), self.epochs.unknowns[index]
        sensitivity = step.sensitivity[np.ix_(unknowns, unknowns)]
        return Step(self.seen_by(index, step.estimates), step.solved[unknowns], step.gain[unknowns], sensitivity)

    def one_pass(self, current: Estimates) -> Estimates:
        """A pass of the paper's Algorithm 1: each session in turn, corrected with the latest values of the rest.

        Sessions that estimate the same parameter are solved together, at the first one's turn.
        """
        groups: list[dict[int, set[str]]] = []
        for index in range(len(self.systems)):
            wanted = self.meant_for(index)
            linked = [group for group in groups if any(wanted & other for other in group.values())]
            if not linked:
                groups.append({index: wanted})
                continue
            for group in linked[1:]:
                groups.remove(group)
                linked[0] |= group
            linked[0][index] = wanted
        for group in groups:
            current = self.solve(current, group).estimates
        return current

    def jointly(self, current: Estimates) -> Estimates:
        return self.solve(current, {index: set(self.analysis.free) for index in range(len(self.systems))}).estimates

    def science_step(self, calibrated: Estimates) -> Step:
        active = {index: self.meant_for(index) for index in self.science}
        return self.solve(calibrated, active, self.analysis.settings.per_session)


def agreement(steps: Sequence[Step], place: int) -> Agreement | None:
    """The χ² of several estimates of one parameter about their best common value, with their full covariance.

    A signal that was fitted to the same estimates takes its degrees of freedom; None if it leaves none.
    """
    values = np.array([step.estimates.values[place] for step in steps])
    errors = np.array([step.estimates.errors[place] for step in steps])
    return agreement_of(values, errors, min(float(np.linalg.norm(step.gain[place])) for step in steps))
