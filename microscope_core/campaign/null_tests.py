"""Tests, on the user's own data, of things that should be nothing if δ and its error bar are right."""

from collections.abc import Iterator, Sequence

import numpy as np
from attrs import evolve
from scipy import special

from microscope_core.campaign.science import ScienceSegments
from microscope_core.data.result import NullTest
from microscope_core.session.cleaning.leftover import THRESHOLDS

# A run makes up to nine, so that one sound run in 110 fails one.
_FAILS = 1e-3
# The error bar's own accuracy, as the benchmarks find it. Over a whole mission the test would be finer than that.
_SIGMA_ACCURACY = 0.03
# The degrees of freedom of a segment's error of the power, and of its spectrum at one frequency.
_POWER_DOF, _SPECTRUM_DOF = 64, 50
_PULL_EDGES = np.linspace(-6, 6, 37)
# A trend is sought only against something that differs by this much between segments: days, a share, and mHz.
_LEAST_RANGE = {"date": 1e-3, "masked share": 0.02, "spin rate": 0.05}


def null_tests(science: ScienceSegments) -> tuple[NullTest, ...]:
    checks = science.checks
    return (
        _among([one.neighbours for one in checks], _neighbours(science)),
        *(_among([one.leftover for one in checks], test) for test in _glitches(science)),
        _among([one.power_error for one in science.leftovers], noise_power(science)),
        _among([one.twin for one in checks], twin(science)),
        _halves(science),
        *_trends(science),
    )


def _among(supplied: Sequence[object], test: NullTest) -> NullTest:
    """Unknown, unless every segment supplied its part."""
    if not (lacking := sum(not one for one in supplied)):
        return test
    if lacking == len(supplied):
        return evolve(test, finding="no segment allows this test", known=False, x=(), y=(), errors=())
    return evolve(test, finding=f"{test.finding}; but {lacking} of the segments do not allow this test", known=False)


def noise_power(science: ScienceSegments) -> NullTest:
    powers, errors = np.array([(one.power, one.power_error) for one in science.leftovers]).T
    power, error = science.combined(powers, errors)
    finding = (
        f"the noise's power follows g_x, as a swarm of faint glitches that adds {power:+.1e} ± {error:.1e} to δ would"
    )
    parts = (science.shares * errors) ** 2
    p_value = (
        2 * float(special.stdtr(_POWER_DOF * parts.sum() ** 2 / (parts @ parts), -abs(power / error))) if error else 1.0
    )
    return _test("noise-power", finding, p_value, "segment", range(1, len(powers) + 1), powers, errors)


def twin(science: ScienceSegments) -> NullTest:
    """Its phase may differ between the segments, so their powers are added, each as it counts in δ."""
    sizes, errors = np.array([one.twin or (0.0, 0.0) for one in science.checks]).T
    weights, squares = np.abs(science.shares) * errors, np.divide(sizes, errors, out=0 * sizes, where=errors > 0) ** 2
    p_value = 1.0
    if weights.any():  # Satterthwaite's χ², with the error bar's own accuracy
        count = weights.sum() ** 2 / (weights @ weights)
        p_value = float(special.fdtrc(2 * count, _SPECTRUM_DOF * count, weights @ squares / (2 * weights.sum())))
    size, error = science.combined(sizes, errors)
    finding = f"the twin of f_EP at f_spin − f_orb is as large as a δ of {size:.1e} ± {error:.1e}"
    return _test("twin", finding, p_value, "segment", range(1, len(sizes) + 1), sizes, errors)


def _chance(z: float) -> float:
    return float(2 * special.ndtr(-abs(z)))


def _test(name: str, finding: str, p_value: float, label: str, *columns: Sequence[float] | np.ndarray) -> NullTest:
    x, y, errors = (tuple(float(f"{value:.6g}") for value in column) for column in columns)
    return NullTest(name, finding, p_value, p_value >= _FAILS, label, x, y, errors)


def _neighbours(science: ScienceSegments) -> NullTest:
    """Each segment counts as it does in δ."""
    tested = [
        (abs(share), checks) for share, checks in zip(science.shares, science.checks, strict=True) if checks.neighbours
    ]
    if not tested:
        return _test("neighbours", "", 1.0, "δ / σ", (), (), ())
    shares = np.array([share for share, _ in tested]) / sum(share for share, _ in tested)
    ratio = float(np.sqrt(shares @ [np.mean(np.square(checks.neighbours)) for _, checks in tested]))
    error = np.sqrt(shares**2 @ [1 / (2 * checks.independent) for _, checks in tested] + _SIGMA_ACCURACY**2)
    pulls = np.concatenate([checks.neighbours for _, checks in tested])
    counts = np.histogram(pulls.clip(-5.99, 5.99), _PULL_EDGES)[0]
    scale = len(pulls) * np.diff(_PULL_EDGES)
    finding = f"δ at {len(pulls) // 2} frequencies beside f_EP scatters by {ratio:.2f} ± {error:.2f} of the quoted σ"
    centres = (_PULL_EDGES[1:] + _PULL_EDGES[:-1]) / 2
    p_value = _chance(np.log(max(ratio, 1e-9)) / error)
    return _test("neighbours", finding, p_value, "δ / σ", centres, counts / scale, np.sqrt(counts) / scale)


def _glitches(science: ScienceSegments) -> Iterator[NullTest]:
    left = science.leftovers
    by_threshold = [
        science.combined([one.shifts[index] for one in left], [one.errors[index] for one in left])
        for index in range(len(THRESHOLDS))
    ]
    shifts, errors = np.transpose(by_threshold)
    further = further_shift(science)
    finding = f"masking glitches further would move δ by {further[0]:+.1e} ± {further[1]:.1e}"
    p_value = min(1.0, len(THRESHOLDS) * _chance(further[0] / further[1])) if further[1] else 1.0
    yield _test("glitch-threshold", finding, p_value, "glitch threshold (σ)", THRESHOLDS, shifts, errors)
    skews, errors = np.array([(one.skew, one.skew_error) for one in left]).T
    skew, error = science.combined(skews, errors)
    finding = f"glitches under the threshold follow f_EP as if they added {skew:+.1e} ± {error:.1e} to δ"
    yield _test(
        "glitch-modulation",
        finding,
        _chance(skew / error) if error else 1.0,
        "segment",
        range(1, len(left) + 1),
        skews,
        errors,
    )


def further_shift(science: ScienceSegments) -> tuple[float, float]:
    """The most significant change of δ, with its error, among the thresholds below those that were used."""
    left = science.leftovers
    lower = [
        science.combined([one.shifts[i] * bool(one.errors[i]) for one in left], [one.errors[i] for one in left])
        for i in range(len(THRESHOLDS))
    ]
    return max((pair for pair in lower if pair[1]), key=lambda pair: abs(pair[0] / pair[1]), default=(0.0, 0.0))


def _halves(science: ScienceSegments) -> NullTest:
    errors = [checks.halves_sigma for checks in science.checks]
    (first, error), (second, _) = (
        science.combined([checks.halves[i] for checks in science.checks], errors) for i in (0, 1)
    )
    finding = f"δ from the segments' first halves less that from their second is {first - second:+.1e} ± {error:.1e}"
    p_value = _chance((first - second) / error) if error else 1.0
    return _test("halves", finding, p_value, "half of each segment", (1, 2), (first, second), [error / 2**0.5] * 2)


def _trends(science: ScienceSegments) -> Iterator[NullTest]:
    """The slope of the segments' δ, with the errors that they share."""
    systems, place = science.systems, science.place
    against = {
        ("date", "days"): np.array([system.middle - systems[0].middle for system in systems]) / 86400,
        ("masked share", ""): np.array([system.summary.masked for system in systems]),
        ("spin rate", "mHz"): 1e3 * np.array([system.summary.frequencies.get("f_spin", 0.0) for system in systems]),
    }
    values = np.array([step.estimates.values[place] for step in science.alone])
    errors = np.array([step.estimates.errors[place] for step in science.alone])
    weights = np.array([np.sum(step.gain[place] ** 2) ** -1.0 for step in science.alone])
    for (name, unit), x in against.items():
        if np.ptp(x) < _LEAST_RANGE[name]:
            continue
        lever = weights * (x - np.average(x, weights=weights))
        lever *= np.ptp(x) / (lever @ x)
        change, error = float(lever @ values), float(np.linalg.norm(lever @ errors))
        # A signal that was fitted to these same estimates can leave the slope no freedom.
        if error < 1e-3 * np.linalg.norm(lever / np.sqrt(weights)):
            continue
        finding = f"δ changes by {change:+.1e} ± {error:.1e} over the range of the segments' {name}"
        offsets, label = values - science.shares @ values, name + (f" ({unit})" if unit else "")
        yield _test(name.replace(" ", "-"), finding, _chance(change / error), label, x, offsets, weights**-0.5)
