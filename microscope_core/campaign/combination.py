"""Solving the segments' linear equations together, by block Gauss–Seidel iteration or in one least-squares fit.

A campaign is a set of measurement sessions, and a segment is a session or a part of one. Each segment's fit has been
reduced (`session/reduction.py`) to a few equations in all the P parameters θ:

    target = matrix @ (θ − θ₀) + unit white noise,

where θ₀ holds the values with which its data were corrected. Most segments calibrate a few of the instrument's
parameters. The EP segments, also called science segments, measure the violation δ of the equivalence principle.

Algorithm 1 of Bergé et al. (arXiv:2012.06484) solves each calibration in turn for its own parameters, with the others
held at their latest values. One such sweep is a "pass". The alternative is a joint fit of everything at once.

Errors are propagated linearly, with all their correlations: each estimate is carried as a linear function of
independent standard normal variables, one for each prior and one for each equation.

If the instrument ages, a parameter has a separate unknown for each of its calibrations (`campaign/epochs.py`). There
are then E > P unknowns, and otherwise E = P. R is the number of equations of all the segments together.
"""

from collections.abc import Collection, Sequence

import numpy as np
from attrs import frozen

from microscope_core.campaign.epochs import Epochs
from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.runs import Agreement
from microscope_core.numerics.combination import agreement_of, pseudo_inverse
from microscope_core.session.analysis import Analysis
from microscope_core.session.reduction import SegmentSystem

# The message for a singular system. The names of the undetermined parameters go in the braces.
_SINGULAR_MESSAGE = (
    "The sessions cannot determine {}: these parameters are degenerate, or leave no signal. Add a session that "
    "separates them, or leave one out of `estimate`."
)


@frozen(eq=False)
class Estimates:
    """Estimates with their correlated errors: values = truth + loadings @ ξ, for independent standard normals ξ.

    values: the estimates, shape (E,).
    loadings: how much each source of error ξ adds to each estimate, shape (E, P + R). The sources are the P priors,
        and then the noise of each equation. The covariance is loadings @ loadings.T. An error that many segments share
        is a single column, so it cannot average down.
    """

    values: Floats
    loadings: Floats

    @property
    def sigmas(self) -> Floats:
        """Return the standard error of each estimate."""
        sigmas: Floats = np.linalg.norm(self.loadings, axis=1)
        return sigmas


@frozen(eq=False)
class Step:
    """The outcome of one least-squares solve for some of the unknowns, with the others held.

    estimates: the new estimates of the solved unknowns, and the unchanged ones of the held unknowns.
    is_solved: which unknowns were solved for, shape (E,).
    gain: the derivative of each new value with respect to each equation's target, shape (E, R).
    sensitivity: the derivative of each new value with respect to each held value, shape (E, E).
    """

    estimates: Estimates
    is_solved: Flags
    gain: Floats
    sensitivity: Floats


@frozen(eq=False)
class CampaignSystem:
    """The equations of all the segments. In its methods, `index` is a segment's position in `systems`.

    systems: each segment's equations. They are stacked in this order, which also numbers the sources of error.
    analysis: the run's settings, and the names and priors of the parameters.
    epochs: which of the E unknowns each segment uses for each of the P parameters.
    """

    systems: Sequence[SegmentSystem]
    analysis: Analysis
    epochs: Epochs

    @property
    def science_indices(self) -> list[int]:
        """Return the indices of the EP segments."""
        return [index for index, system in enumerate(self.systems) if system.summary.science]

    @property
    def equation_count(self) -> int:
        """Return R, the number of stacked equations."""
        return sum(len(system.target) for system in self.systems)

    def rows_of(self, index: int) -> slice:
        """Return the rows that one segment's equations take among the stacked ones."""
        start = sum(len(system.target) for system in self.systems[:index])
        return slice(start, start + len(self.systems[index].target))

    def priors(self) -> Estimates:
        """Return the priors as estimates of the E unknowns."""
        values, sigmas = self.analysis.priors
        loadings = np.hstack([np.diag(sigmas), np.zeros((len(values), self.equation_count))])
        parameter_indices = self.epochs.parameter_indices
        return Estimates(values[parameter_indices], loadings[parameter_indices])

    def estimates_for_segment(self, index: int, estimates: Estimates) -> Estimates:
        """Return the estimates of the P parameters that apply to one segment, picked from those of the E unknowns."""
        unknowns = self.epochs.unknown_indices[index]
        return Estimates(estimates.values[unknowns], estimates.loadings[unknowns])

    def mean_over_epochs(self, estimates: Estimates) -> Estimates:
        """Return estimates of the P parameters, each as the inverse-variance weighted mean of its unknowns."""
        if not self.epochs.drifting:
            return estimates
        averaging = self.epochs.averaging_matrix(estimates.sigmas)
        return Estimates(averaging @ estimates.values, averaging @ estimates.loadings)

    def parameters_solved_by(self, index: int) -> set[str]:
        """Return the names that a pass solves one segment for: its own, and in an EP segment the user's signals too."""
        system = self.systems[index]
        names = set(system.own_parameters)
        if system.summary.science:
            names.update(self.analysis.equation.signal_parameters)
        return names

    def solve(self, current: Estimates, solve_for: dict[int, set[str]], per_segment: Collection[str] = ()) -> Step:
        """Return the least-squares solution of some segments' equations, starting from the `current` estimates.

        solve_for: for the index of each segment that takes part, the names of the parameters that its equations are
            solved for. In its equations, the other parameters are held at their current values.
        per_segment: parameters that have a separate value in each segment. They are marginalised, and not combined.
        """
        names = np.array(self.analysis.names)
        unknown_count = len(self.epochs.parameter_indices)
        solved_design, held_design = np.zeros((2, self.equation_count, unknown_count))
        residuals = np.zeros(self.equation_count)
        is_solved = np.zeros(unknown_count, bool)
        for index, wanted in solve_for.items():
            system = self.systems[index]
            unknowns = self.epochs.unknown_indices[index]
            rows = self.rows_of(index)
            is_wanted = np.isin(names, list(wanted))
            is_marginalised = np.isin(names, list(wanted & set(per_segment)))
            # Marginalising a parameter is the same as projecting its column out of all the others.
            basis = np.linalg.qr(system.matrix[:, is_marginalised])[0]
            matrix = (system.matrix - basis @ (basis.T @ system.matrix)) * ~is_marginalised
            solved_design[rows, unknowns] = matrix * is_wanted
            held_design[rows, unknowns] = matrix * ~is_wanted
            residuals[rows] = system.target - system.matrix @ (current.values[unknowns] - system.start.values)
            is_solved[unknowns] |= is_wanted & ~is_marginalised

        gain = np.zeros((unknown_count, self.equation_count))
        if is_solved.any():
            solved_names = list(names[self.epochs.parameter_indices][is_solved])
            gain[is_solved] = pseudo_inverse(solved_design[:, is_solved], solved_names, _SINGULAR_MESSAGE.format)
        sensitivity = -gain @ held_design

        # A solved value's error is the noise of these equations, plus what it inherits from the held values.
        loadings = np.hstack([np.zeros((unknown_count, len(names))), gain])
        if self.analysis.settings.propagate != "none":
            loadings += sensitivity @ current.loadings
        estimates = Estimates(
            values=current.values + gain @ residuals,
            loadings=np.where(is_solved[:, None], loadings, current.loadings),
        )
        return Step(estimates, is_solved, gain, sensitivity)

    def solve_segment_alone(self, index: int, final: Estimates) -> Step:
        """Return what one segment alone gives for its own parameters, with the others held at their `final` values.

        The step's arrays are indexed by the P parameters, not by the E unknowns.
        """
        step = self.solve(final, {index: set(self.systems[index].own_parameters)})
        unknowns = self.epochs.unknown_indices[index]
        return Step(
            estimates=self.estimates_for_segment(index, step.estimates),
            is_solved=step.is_solved[unknowns],
            gain=step.gain[unknowns],
            sensitivity=step.sensitivity[np.ix_(unknowns, unknowns)],
        )

    def solve_one_pass(self, current: Estimates) -> Estimates:
        """Return the estimates after one pass, which solves each group of segments with the latest other values."""
        for group in self._groups():
            current = self.solve(current, group).estimates
        return current

    def _groups(self) -> list[dict[int, set[str]]]:
        """Return the blocks of a pass, each in the form of `solve_for`.

        Segments that estimate a common parameter, directly or through a chain of others, form one group. The groups
        are in the order of their first segments.
        """
        groups: list[dict[int, set[str]]] = []
        for index in range(len(self.systems)):
            wanted = self.parameters_solved_by(index)
            linked = [group for group in groups if any(wanted & names for names in group.values())]
            if not linked:
                groups.append({index: wanted})
                continue
            earliest, *later = linked
            for group in later:
                groups.remove(group)
                earliest |= group
            earliest[index] = wanted
        return groups

    def solve_jointly(self, current: Estimates) -> Estimates:
        """Return the least-squares solution of all the equations for all the free parameters at once."""
        solve_for = {index: set(self.analysis.free) for index in range(len(self.systems))}
        return self.solve(current, solve_for).estimates

    def solve_science_segments(self, calibrated: Estimates) -> Step:
        """Return the final step, which solves the EP segments together with the instrument held at `calibrated`."""
        solve_for = {index: self.parameters_solved_by(index) for index in self.science_indices}
        return self.solve(calibrated, solve_for, self.analysis.settings.per_session)


def segment_agreement(steps: Sequence[Step], parameter_index: int) -> Agreement | None:
    """Return the χ² of several segments' estimates of one parameter about their best common value.

    The χ² uses their full covariance. A signal that was fitted to the same estimates takes degrees of freedom from it,
    and None is returned if none is left.

    steps: each segment's solution alone.
    """
    values = np.array([step.estimates.values[parameter_index] for step in steps])
    loadings = np.array([step.estimates.loadings[parameter_index] for step in steps])
    smallest_noise_sigma = min(float(np.linalg.norm(step.gain[parameter_index])) for step in steps)
    return agreement_of(values, loadings, smallest_noise_sigma)
