"""The standard benchmark of a method, `microscope compare benchmark --method NAME`, and its verdicts.

The method meets two kinds of noise, with few and with many gaps, both short and long. The shipped and the published
methods meet the same series. The verdicts say where it is wrong, and where it is better or worse than each of them.
"""

import math
from collections.abc import Iterator, Sequence

from microscope_core.errors import MicroscopeError
from microscope_core.studies.methods import ComparedMethod, resolve_method
from microscope_core.studies.records import Difference, Row, Statistic, describe_cell

# The name by which a user asks for the benchmark.
BENCHMARK = "benchmark"
# The benchmark's keys, as in a study file. In the mission's design spectrum the signal lies far under the loudest
# noise, which tests leakage. The other noise is mildly red, as much geophysical noise is.
BENCHMARK_KEYS = {
    "series": {"samples": 2048, "fs": 4.0, "frequency": 0.047},
    "sweep": {"gap_fraction": [0.03, 0.3], "gap_length": [2, 32], "spectrum": ["design", "white=1+flicker=2"]},
    "seeds": 20,
}
# The shipped methods, and then the published ones. The published fillers fill the data, as their papers do.
RIVALS = (
    "mecm",
    "karma",
    "adam+inpainting",
    "adam+icon",
    "mecm2016",
    "karma2015",
    "adam+inpainting2015:fill=data",
    "adam+icon2016:fill=data",
    "taper",
)
# A verdict needs this many Monte Carlo errors. A benchmark makes about a hundred comparisons.
_SIGNIFICANCE = 3.0
# Two methods whose rms errors differ by less than this factor are as good as each other.
_MIN_RATIO = 1.05
# An error bar is wrong only if it is off by this factor.
_MAX_PULL_RMS = 1.3
# A bias is wrong only if it is this fraction of the quoted σ.
_MAX_BIAS = 0.5


def with_rivals(methods: Sequence[ComparedMethod]) -> list[ComparedMethod]:
    """Return the methods, followed by each shipped and published method that is installed and is not among them."""
    labels = {method.label for method in methods}
    rivals = []
    for notation in RIVALS:
        try:
            rivals.append(resolve_method(notation))
        except MicroscopeError:
            continue  # its package is not installed
    return [*methods, *(rival for rival in rivals if rival.label not in labels)]


def judge(label: str, rows: Sequence[Row], differences: Sequence[Difference]) -> tuple[str, ...]:
    """Return a sentence for each cell of a study, which says how the method with this label did there."""
    verdicts = []
    for row in rows:
        if row.method != label:
            continue
        faults = list(_faults(row))
        clauses = [f"WRONG ({', '.join(faults)})"] if faults else []
        if row.skipped:
            clauses.append(f"skipped in {row.skipped} draws")
        clauses += _rankings(row, differences)
        verdicts.append(f"{label} at {describe_cell(row.cell)}: {'; '.join(clauses) or 'no difference is seen'}.")
    return tuple(verdicts)


def _faults(row: Row) -> Iterator[str]:
    """Yield a phrase for each way in which a method's answers are wrong in one cell."""
    if row.failed:
        yield f"{row.failed} of {row.failed + row.draws} fits failed"
    bias, sigma = row.bias, row.sigma
    if bias and bias.error and sigma and abs(bias.value) > max(_SIGNIFICANCE * bias.error, _MAX_BIAS * sigma.value) > 0:
        yield f"a bias of {bias.value / (sigma.value or bias.error):+.1f}σ"
    elif row.pull_rms and (side := _side_of_one(row.pull_rms, _MAX_PULL_RMS)):
        factor = row.pull_rms.value**side
        yield f"its error bar is {factor:.1f} times too {'small' if side > 0 else 'large'}"


def _rankings(row: Row, differences: Sequence[Difference]) -> Iterator[str]:
    """Yield a clause for the methods that the row's method beats, and one for those that beat it."""
    rivals: dict[int, list[str]] = {-1: [], 0: [], 1: []}
    for one in differences:
        is_here = (one.scenario, one.cell, one.parameter) == (row.scenario, row.cell, row.parameter)
        if is_here and one.rms_ratio and row.method in (one.method, one.other):
            side = _side_of_one(one.rms_ratio, _MIN_RATIO)
            rival, sign = (one.other, 1) if one.method == row.method else (one.method, -1)
            rivals[sign * side].append(f"{rival} (×{one.rms_ratio.value**side:.2g})" if side else rival)
    for side, words in ((-1, "better than"), (1, "worse than")):
        if rivals[side]:
            yield f"{words} {', '.join(rivals[side])}"
    if rivals[0]:
        yield f"not told apart from {', '.join(rivals[0])}"


def _side_of_one(ratio: Statistic, min_factor: float) -> int:
    """Return 1 if a ratio is clearly over one, −1 if it is clearly under, and otherwise 0."""
    if ratio.error is None or ratio.value <= 0:
        return 0
    log_ratio = math.log(ratio.value)
    is_clear = abs(log_ratio) > max(_SIGNIFICANCE * ratio.error / ratio.value, math.log(min_factor))
    return int(math.copysign(1, log_ratio)) if is_clear else 0
