"""Null tests: statistics of the user's own data that should be zero, within their errors, if δ and its σ are right.

δ measures a violation of the equivalence principle. It is the coefficient of the gravity g_x, which oscillates at
f_EP = f_spin + f_orb, the sum of the satellite's spin and orbital frequencies. Each EP segment (a stretch of data that
measures δ) supplies its own statistics (`session/null_statistics.py`). They are combined here with the weights that the
segments have in δ. The tests, by the names under which a result lists them, ask whether:

- "neighbours": δ at the frequencies beside f_EP scatters as much as its σ says.
- "glitch-threshold": masking the glitches down to a lower threshold would move δ.
- "glitch-modulation": the glitches that are left under the threshold follow g_x, as the skewness of the noise shows.
- "noise-power": the power of the noise follows g_x, as it does with many glitches that are each too faint to find.
- "twin": there is a mirror sideband at f_spin − f_orb. A line at f_spin whose amplitude follows the orbit is as large
  there as at f_EP.
- "halves": the first and the second halves of the segments give the same δ.
- "date", "masked-share" and "spin-rate": the segments' δ has a slope against that property of theirs.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
from attrs import evolve
from scipy import special

from microscope_core.campaign.science_segments import ScienceSegments
from microscope_core.data.arrays import Floats
from microscope_core.data.result import NullTest
from microscope_core.session.cleaning.subthreshold_glitches import THRESHOLDS

# A test fails under this p-value. A run makes up to nine tests, so one sound run in 110 fails one.
_FAILURE_P_VALUE = 1e-3
# The relative accuracy of δ's error bar, as the benchmarks find it. It is added to the error of the test "neighbours",
# which over a whole mission would otherwise detect that harmless inaccuracy.
_SIGMA_ACCURACY = 0.03
# The degrees of freedom of one segment's error in the test "noise-power". That error is itself estimated, from the
# two quadratures at each of the 32 nearest frequencies.
_POWER_DOF = 64
# The degrees of freedom that are credited to one segment's estimated PSD at one frequency. They stand for an error of
# 20 % in the PSD, or 10 % in an error bar.
_PSD_DOF = 50
# In σ, the edges of the bins of the histogram that the report draws for the test "neighbours".
_PULL_BIN_EDGES = np.linspace(-6, 6, 37)
# A slope is tested only against a property whose range over the segments is at least this: in days, as a fraction, and
# in mHz. Over a smaller range the segments are alike in that property, and a slope would mean nothing.
_MIN_RANGE = {"date": 1e-3, "masked share": 0.02, "spin rate": 0.05}


def run_null_tests(science: ScienceSegments) -> tuple[NullTest, ...]:
    """Return the outcome of every null test on the EP segments."""
    checks = science.checks
    leftovers = [one.leftover for one in checks]
    return (
        _mark_if_incomplete(_neighbours_test(science), [one.neighbour_pulls for one in checks]),
        _mark_if_incomplete(_glitch_threshold_test(science), leftovers),
        _mark_if_incomplete(_glitch_modulation_test(science), leftovers),
        _mark_if_incomplete(noise_power_test(science), [one.power_error for one in science.leftovers]),
        _mark_if_incomplete(mirror_sideband_test(science), [one.mirror_sideband for one in checks]),
        _halves_test(science),
        # With two segments, a slope against any property is just their difference, so one such test is enough.
        *islice(_trend_tests(science), 1 if len(checks) == 2 else None),
    )


def _mark_if_incomplete(test: NullTest, statistics: Sequence[object]) -> NullTest:
    """Return `test` unchanged if every segment took part in it. Otherwise return it marked as not `known`.

    statistics: what each segment supplied to the test. None, zero or an empty tuple means that it supplied nothing.
    """
    lacking = sum(not statistic for statistic in statistics)
    if not lacking:
        return test
    if lacking == len(statistics):
        return evolve(test, finding="no segment allows this test", known=False, x=(), y=(), errors=())
    return evolve(test, finding=f"{test.finding}; but {lacking} of the segments do not allow this test", known=False)


def _two_sided_p_value(z: float) -> float:
    """Return the probability that a standard normal variable is farther from zero than z."""
    return float(2 * special.ndtr(-abs(z)))


def _build_test(
    name: str,
    finding: str,
    p_value: float,
    x_label: str,
    x: Sequence[float] | Floats,
    y: Sequence[float] | Floats,
    errors: Sequence[float] | Floats,
) -> NullTest:
    """Return a test's outcome. `finding` words it, and the last four arguments are the figure that the report draws."""

    def round_to_six_digits(values: Sequence[float] | Floats) -> tuple[float, ...]:
        """Return the values with six significant digits, which keeps the stored result small."""
        return tuple(float(f"{value:.6g}") for value in values)

    return NullTest(
        name=name,
        finding=finding,
        p_value=p_value,
        passed=p_value >= _FAILURE_P_VALUE,
        label=x_label,
        x=round_to_six_digits(x),
        y=round_to_six_digits(y),
        errors=round_to_six_digits(errors),
    )


def _neighbours_test(science: ScienceSegments) -> NullTest:
    """Return the test that the pulls (δ over its σ) at the frequencies beside f_EP have an rms of one."""
    absolute_weights = []
    tested = []
    for weight, checks in zip(science.weights, science.checks, strict=True):
        if checks.neighbour_pulls:
            absolute_weights.append(abs(weight))
            tested.append(checks)
    if not tested:
        return _build_test("neighbours", "", 1.0, "δ / σ", (), (), ())
    weights = np.array(absolute_weights) / sum(absolute_weights)
    mean_squares = [np.mean(np.square(checks.neighbour_pulls)) for checks in tested]
    rms = float(np.sqrt(weights @ mean_squares))
    # The rms of N independent standard normal values has the variance 1/(2N).
    variances = [1 / (2 * checks.independent_pulls) for checks in tested]
    error = np.sqrt(weights**2 @ variances + _SIGMA_ACCURACY**2)
    p_value = _two_sided_p_value(np.log(max(rms, 1e-9)) / error)

    pulls = np.concatenate([checks.neighbour_pulls for checks in tested])
    finding = f"δ at {len(pulls) // 2} frequencies beside f_EP scatters by {rms:.2f} ± {error:.2f} of the quoted σ"
    counts = np.histogram(pulls.clip(-5.99, 5.99), _PULL_BIN_EDGES)[0]
    counts_per_density = len(pulls) * np.diff(_PULL_BIN_EDGES)
    centres = (_PULL_BIN_EDGES[1:] + _PULL_BIN_EDGES[:-1]) / 2
    density = counts / counts_per_density
    return _build_test("neighbours", finding, p_value, "δ / σ", centres, density, np.sqrt(counts) / counts_per_density)


def _glitch_threshold_test(science: ScienceSegments) -> NullTest:
    """Return the test that δ would not move if the glitches were masked down to a lower threshold."""
    shift, error = shift_at_lower_threshold(science)
    finding = f"masking weaker glitches too would move δ by {shift:+.1e} ± {error:.1e}"
    # The most significant of several thresholds was picked, hence the Bonferroni correction.
    p_value = min(1.0, len(THRESHOLDS) * _two_sided_p_value(shift / error)) if error else 1.0

    leftovers = science.leftovers
    by_threshold = [
        science.weighted_mean([one.shifts[index] for one in leftovers], [one.errors[index] for one in leftovers])
        for index in range(len(THRESHOLDS))
    ]
    shifts, errors = np.transpose(by_threshold)
    return _build_test("glitch-threshold", finding, p_value, "glitch threshold (σ)", THRESHOLDS, shifts, errors)


def shift_at_lower_threshold(science: ScienceSegments) -> tuple[float, float]:
    """Return the most significant change of δ that a lower glitch threshold would make, and that change's error.

    Both are zero if no lower threshold would mask anything more.
    """
    candidates = []
    for index in range(len(THRESHOLDS)):
        errors = [leftover.errors[index] for leftover in science.leftovers]
        # An error of zero marks a threshold above the one that the segment used. Its shift does not count.
        shifts = [leftover.shifts[index] if leftover.errors[index] else 0.0 for leftover in science.leftovers]
        shift, error = science.weighted_mean(shifts, errors)
        if error:
            candidates.append((shift, error))
    return max(candidates, key=lambda pair: abs(pair[0] / pair[1]), default=(0.0, 0.0))


def _glitch_modulation_test(science: ScienceSegments) -> NullTest:
    """Return the test that the skewness of the glitch filter's output, expressed as a shift of δ, is zero at f_EP."""
    shifts, errors = np.array([(leftover.skew, leftover.skew_error) for leftover in science.leftovers]).T
    shift, error = science.weighted_mean(shifts, errors)
    finding = f"glitches too weak to be masked, if their rate follows g_x, add {shift:+.1e} ± {error:.1e} to δ"
    p_value = _two_sided_p_value(shift / error) if error else 1.0
    return _build_test("glitch-modulation", finding, p_value, "segment", range(1, len(shifts) + 1), shifts, errors)


def noise_power_test(science: ScienceSegments) -> NullTest:
    """Return the test that the modulation of the noise's power at f_EP, expressed as a shift of δ, is zero.

    The segments' errors are themselves estimates, so this is Student's t test with the Welch–Satterthwaite degrees of
    freedom.
    """
    shifts, errors = np.array([(leftover.power, leftover.power_error) for leftover in science.leftovers]).T
    shift, error = science.weighted_mean(shifts, errors)
    finding = f"if faint glitches cause the noise's modulation at f_EP, they add {shift:+.1e} ± {error:.1e} to δ"
    p_value = 1.0
    if error:
        variances = (science.weights * errors) ** 2
        dof = _POWER_DOF * variances.sum() ** 2 / (variances @ variances)
        p_value = 2 * float(special.stdtr(dof, -abs(shift / error)))
    return _build_test("noise-power", finding, p_value, "segment", range(1, len(shifts) + 1), shifts, errors)


def mirror_sideband_test(science: ScienceSegments) -> NullTest:
    """Return the test that there is no line at f_spin − f_orb.

    The line's phase may differ between the segments, so their powers are added, each weighted by the error that its
    segment brings to δ. Each power has two degrees of freedom. Their sum is taken as a χ² by Satterthwaite's
    approximation, and an F test allows for the uncertainty of the estimated PSD.
    """
    amplitudes, errors = np.array([checks.mirror_sideband or (0.0, 0.0) for checks in science.checks]).T
    weights = np.abs(science.weights) * errors
    powers = np.divide(amplitudes, errors, out=np.zeros(len(amplitudes)), where=errors > 0) ** 2
    p_value = 1.0
    if weights.any():
        effective_segments = weights.sum() ** 2 / (weights @ weights)
        f_statistic = weights @ powers / (2 * weights.sum())
        p_value = float(special.fdtrc(2 * effective_segments, _PSD_DOF * effective_segments, f_statistic))
    # An amplitude cannot be negative, so it is shown beside the mean of its Rayleigh distribution, and not with a ±.
    amplitude, _ = science.weighted_mean(amplitudes, errors)
    of_noise, _ = science.weighted_mean(np.sqrt(np.pi / 2) * errors, errors)
    finding = f"the line at f_spin − f_orb is as large as a δ of {amplitude:.1e}; noise alone gives {of_noise:.1e}"
    return _build_test("twin", finding, p_value, "segment", range(1, len(amplitudes) + 1), amplitudes, errors)


def _halves_test(science: ScienceSegments) -> NullTest:
    """Return the test that δ from the segments' first halves equals δ from their second halves."""
    difference_errors = [checks.halves_sigma for checks in science.checks]
    first, error = science.weighted_mean([checks.halves[0] for checks in science.checks], difference_errors)
    second, _ = science.weighted_mean([checks.halves[1] for checks in science.checks], difference_errors)
    finding = f"δ from the segments' first halves minus δ from their second is {first - second:+.1e} ± {error:.1e}"
    p_value = _two_sided_p_value((first - second) / error) if error else 1.0
    half_error = error / 2**0.5
    return _build_test(
        "halves", finding, p_value, "half of each segment", (1, 2), (first, second), (half_error, half_error)
    )


def _trend_tests(science: ScienceSegments) -> Iterator[NullTest]:
    """Yield, for each property that differs between the segments, the test that their δ has no slope against it.

    The slope is a weighted linear regression, with weights from each segment's own noise. Its error also includes the
    errors that the segments share, such as those of the calibration.
    """
    systems = science.systems
    properties = {
        ("date", "days"): np.array([system.middle_date - systems[0].middle_date for system in systems]) / 86400,
        ("masked share", ""): np.array([system.summary.masked for system in systems]),
        ("spin rate", "mHz"): 1e3 * np.array([system.summary.frequencies.get("f_spin", 0.0) for system in systems]),
    }
    deltas = np.array([step.estimates.values[science.delta_index] for step in science.separate_steps])
    # Row i gives segment i's error as a combination of the campaign's independent sources of error.
    loadings = np.array([step.estimates.loadings[science.delta_index] for step in science.separate_steps])
    inverse_variances = np.array(
        [np.sum(step.gain[science.delta_index] ** 2) ** -1.0 for step in science.separate_steps]
    )
    for (name, unit), x in properties.items():
        if np.ptp(x) < _MIN_RANGE[name]:
            continue
        # These coefficients take the segments' δ to the fitted line's change over the whole range of x.
        coefficients = inverse_variances * (x - np.average(x, weights=inverse_variances))
        coefficients *= np.ptp(x) / (coefficients @ x)
        change = float(coefficients @ deltas)
        error = float(np.linalg.norm(coefficients @ loadings))
        # A signal that was fitted to these same estimates can absorb the slope, and leave nothing to test.
        error_from_noise = np.linalg.norm(coefficients / np.sqrt(inverse_variances))
        if error < 1e-3 * error_from_noise:
            continue
        yield _build_test(
            name=name.replace(" ", "-"),
            finding=f"δ changes by {change:+.1e} ± {error:.1e} over the range of the segments' {name}",
            p_value=_two_sided_p_value(change / error),
            x_label=f"{name} ({unit})" if unit else name,
            x=x,
            y=deltas - science.weights @ deltas,
            errors=inverse_variances**-0.5,
        )
