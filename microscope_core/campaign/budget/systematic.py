"""The systematic error of δ: one line for each source, of what the statistical σ does not hold."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from microscope_core.campaign.epochs import nearest
from microscope_core.campaign.null_tests import further_shift, noise_power, twin
from microscope_core.campaign.science import ScienceSegments
from microscope_core.data.result import BudgetLine, NullTest
from microscope_core.data.systematic import Systematic
from microscope_core.io.mission.campaign_file import names_session

# The correction for missed glitches is trusted to this share of itself. On the reference glitches it is right to
# that or better; sizes that run on far below the threshold would make it too small.
_CORRECTION_ERROR = 1 / 3
# What a null test sees is counted once it stands this high, in σ. Below that its noise, which is half of δ's own σ or
# more, would be quoted as a systematic error on data that have none.
_DETECTED = 3.0


def systematic_budget(science: ScienceSegments) -> tuple[BudgetLine, ...]:
    return (*_brought(science), *_glitches(science), *_false_violations(science), *_drift(science))


def total(lines: Sequence[BudgetLine]) -> float:
    """The sources are taken to be independent of one another."""
    return float(np.linalg.norm([line.size or 0.0 for line in lines]))


def _brought(science: ScienceSegments) -> Iterator[BudgetLine]:
    """The lines of the equation's terms and of the campaign file, each over the segments that have it."""
    declared = science.solution.campaign.analysis.settings.systematics
    found: dict[tuple[str, bool], list[tuple[int, Systematic]]] = defaultdict(list)
    for index, (system, checks) in enumerate(zip(science.systems, science.checks, strict=True)):
        session = system.summary.name.partition(" orbits ")[0]
        own = [
            line for line in declared if not line.sessions or any(names_session(one, session) for one in line.sessions)
        ]
        for line in (*checks.systematics, *own):
            found[line.name, line.delta is None and line.acceleration is None].append((index, line))
    brought = [{line.name for line in checks.systematics} for checks in science.checks]
    for name in dict.fromkeys(line.name for checks in science.checks for line in checks.systematics):
        if (lacking := sum(name not in names for names in brought)) and (name, True) not in found:
            yield BudgetLine(name, None, f"{lacking} of the segments cannot supply it", True)
    for (name, unknown), entries in found.items():
        shares, (_, first) = science.shares[[index for index, _ in entries]], entries[0]
        sizes = np.array([line.delta or (line.acceleration or 0.0) / science.checks[i].gravity for i, line in entries])
        common = np.array([line.common for _, line in entries])
        size = float(np.hypot((shares * sizes)[common].sum(), np.linalg.norm((shares * sizes)[~common])))
        level = sigma = None
        if first.level is not None:
            shares = shares / shares.sum()
            level = float(shares @ [line.level or 0.0 for _, line in entries])
            sigma = float(np.linalg.norm(shares * [line.level_sigma for _, line in entries]))
        method = first.method or "declared"
        yield BudgetLine(name, None if unknown else size, method, bool(common.any()), level, sigma, first.level_unit)


def _glitches(science: ScienceSegments) -> Iterator[BudgetLine]:
    """They follow the orbit and the spin alike in every session, so nothing here averages down."""
    left = science.leftovers
    if lacking := sum(checks.leftover is None for checks in science.checks):
        yield BudgetLine("glitches", None, f"{lacking} of the segments are too short to tell", True)
    if lacking == len(left):
        return
    correction = float(science.shares @ [checks.missed for checks in science.checks])
    seen = [science.combined([one.skew for one in left], [one.skew_error for one in left]), further_shift(science)]
    detected = max((abs(shift) for shift, error in seen if abs(shift) > _DETECTED * error), default=0.0)
    # What is seen under the threshold is what the correction was for.
    beyond = max(detected - abs(correction), 0.0)
    parts = (
        [f"a third of the correction of {-correction:+.1e} for those just under the threshold"] if correction else []
    )
    parts += ["what the null tests find left"] if beyond else []
    method = ", and ".join(parts) or "the null tests find none left"
    yield BudgetLine("glitches", float(np.hypot(_CORRECTION_ERROR * correction, beyond)), method, True)


def _false_violations(science: ScienceSegments) -> Iterator[BudgetLine]:
    """What the noise's power, or the twin, says may lie at f_EP. As for glitches, it counts before its test fails."""
    if _is_detected(noise_power(science)):
        size = abs(float(science.shares @ [one.power for one in science.leftovers]))
        yield BudgetLine("swarm", size, "the noise's power, were each glitch 1σ high; fainter ones would be more", True)
    if _is_detected(twin(science)):
        sizes = [max(size**2 - 2 * error**2, 0) ** 0.5 for size, error in (c.twin or (0, 0) for c in science.checks)]
        yield BudgetLine("twin", float(np.abs(science.shares) @ sizes) / 2**0.5, "as large at f_EP, at any phase", True)


def _is_detected(test: NullTest) -> bool:
    return test.p_value < math.erfc(_DETECTED / 2**0.5)


def _drift(science: ScienceSegments) -> Iterator[BudgetLine]:
    """A parameter that moves is taken to walk at random, at the rate that its calibrations show."""
    campaign, calibrated = science.solution.campaign, science.solution.calibrated
    systems, names, variance, untested = campaign.systems, campaign.analysis.names, 0.0, []
    for place, name in enumerate(names):
        measuring = sorted((i for i, one in enumerate(systems) if name in one.own), key=lambda i: systems[i].middle)
        if not measuring or set(measuring) & set(science.indices):
            continue
        if place not in campaign.epochs.moving:
            clean = campaign.analysis.settings.clean
            untested += [name] if len(measuring) == 1 or not (clean.enabled and clean.ageing) else []
            continue
        unknowns = campaign.epochs.unknowns[measuring, place]
        steps = [
            (calibrated.values[b] - calibrated.values[a]) ** 2
            - np.sum((calibrated.errors[b] - calibrated.errors[a]) ** 2)
            for a, b in pairwise(unknowns)
        ]
        span = systems[measuring[-1]].middle - systems[measuring[0]].middle
        # Segments that take the same calibration share its distance from the truth.
        effects: dict[int, float] = defaultdict(float)
        for index, share, step in zip(science.indices, science.shares, science.alone, strict=True):
            taken = nearest(systems, index, measuring)[0]
            elapsed = abs(systems[index].middle - systems[taken].middle) / span if span else 1 / len(steps)
            effects[taken] += share * step.sensitivity[science.place, place] * np.sqrt(max(sum(steps), 0) * elapsed)
        variance += sum(effect**2 for effect in effects.values())
    method = "how far each parameter walks between a segment and its calibration" if variance else "none is seen"
    yield BudgetLine("calibration drift", float(np.sqrt(variance)), method, False)
    if untested:
        yield BudgetLine(f"drift of {', '.join(untested)}", None, "it was not followed in time", True)
