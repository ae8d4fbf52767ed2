"""The records of a Monte Carlo study, as study.json stores them, and the table in which they are shown.

A study runs several methods (estimators, with or without a gap filler) on the same data, for many seeds. A scenario is
one kind of data: a single series, or a campaign, which is a whole set of MICROSCOPE sessions. The analysis of a
campaign repeats its calibrations in rounds, which are called passes.
"""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen

from microscope_core.data.estimate import format_value
from microscope_core.data.markup import html_table
from microscope_core.data.settings import Option

# This and a pass's number follow the method's label in the records of that pass, as in "propagated, pass 2".
PASS_LABEL = ", pass "
# A ratio of this size or more is shown in scientific notation.
_LARGE_RATIO = 1000


@frozen
class Measure:
    """One method's estimate of one parameter, from the data of one seed. All the fields are in the parameter's unit.

    value: the estimate.
    sigma: the standard error that the method quotes.
    truth: the true value, if it is known, as it is in a simulation.
    bound: the best possible standard error (the Cramér–Rao bound), if it is known, as in the standard regression cases.
    required: the precision that the mission requires of the parameter, if there is one.
    best: the best possible estimate from the same data, by generalised least squares in the true spectrum.
    checked_sigma: the standard error after the core has tested it against the scatter at nearby frequencies.
    leakage: the method's noise spectrum over the true one, within 20 % of the signal's frequency. It has no unit.
    """

    value: float
    sigma: float
    truth: float | None = None
    bound: float | None = None
    required: float | None = None
    best: float | None = None
    checked_sigma: float | None = None
    leakage: float | None = None


@frozen
class Draw:
    """The outcome of one method on the data of one seed.

    scenario: the name of the kind of data.
    method: the method's label.
    seed: the seed of the data.
    seconds: the wall-clock time that the method took.
    measures: the estimates, by parameter name. There are none if the method failed.
    error: the message with which the method failed or declined the data, or None.
    skipped: the method declined the data.
    doubted: the fit of a series was marked as not trusted.
    cell: the value of each swept key.
    spectrum: the noise spectrum that the method recovered, at the frequencies of its cell's `TrueSpectrum`.
    span: the samples (start, stop) of the real series that served as the noise, if one did.
    """

    scenario: str
    method: str
    seed: int
    seconds: float
    measures: Mapping[str, Measure] = field(factory=dict)
    error: str | None = None
    skipped: bool = False
    doubted: bool = False
    cell: Mapping[str, Option] = field(factory=dict)
    spectrum: tuple[float, ...] = field(default=(), repr=False)
    span: tuple[int, int] | None = None


@frozen
class Statistic:
    """A statistic over the seeds.

    value: the statistic.
    error: its Monte Carlo standard error, or None where a single draw cannot give one.
    """

    value: float
    error: float | None


@frozen(kw_only=True)
class Row:
    """The statistics of one parameter, for one method in one scenario, over the draws that did not fail.

    A statistic is None if it cannot be computed, as a bias cannot without the truth.

    scenario: the name of the kind of data.
    method: the method's label.
    parameter: the parameter's name, or "" if the method has no estimate to report.
    draws: the number of draws that succeeded.
    failed: the number of draws that failed.
    seconds: the median time of a draw.
    truth: the parameter's true value.
    required: the precision that the mission requires of the parameter.
    mean: the mean of the estimates.
    bias: that mean less the truth.
    scatter: the standard deviation of the estimates.
    sigma: the mean of the errors that the method quotes.
    pull_rms: the rms of (estimate − truth)/σ. It is 1 if the quoted errors are right.
    coverage: the fraction of the estimates within 1σ of the truth. It is 0.683 if the quoted errors are right.
    over_bound: the scatter divided by the best possible standard error.
    cell: the value of each swept key.
    skipped: the number of draws whose data the method declined.
    doubted: the number of successful draws that were marked as not trusted.
    bound: the best possible standard error, as an rms over the draws.
    excess: the rms of (estimate − best estimate)/bound. The method's rms error is √(1 + excess²) times the bound.
    leakage: the mean of the method's noise spectrum over the true one, near the signal. It is 1 if nothing leaks.
    checked_sigma: the mean of the errors after the core has tested, and perhaps widened, them.
    checked_pull_rms: the pull rms with those errors.
    """

    scenario: str
    method: str
    parameter: str
    draws: int
    failed: int
    seconds: float
    truth: float | None = None
    required: float | None = None
    mean: Statistic | None = None
    bias: Statistic | None = None
    scatter: Statistic | None = None
    sigma: Statistic | None = None
    pull_rms: Statistic | None = None
    coverage: Statistic | None = None
    over_bound: Statistic | None = None
    cell: Mapping[str, Option] = field(factory=dict, hash=False)
    skipped: int = 0
    doubted: int = 0
    bound: float | None = None
    excess: Statistic | None = None
    leakage: Statistic | None = None
    checked_sigma: Statistic | None = None
    checked_pull_rms: Statistic | None = None

    @property
    def is_final(self) -> bool:
        """Return whether the row holds final estimates, and not those of one pass of a campaign."""
        return PASS_LABEL not in self.method


@frozen(kw_only=True)
class Difference:
    """The paired difference between two methods in one parameter, over the seeds on which both succeeded.

    scenario, cell, parameter: as in `Row`.
    method, other: the labels of the two methods.
    draws: the number of those seeds.
    mean: the mean of the first method's estimate less the other's.
    rms_ratio: the first method's rms error over the other's, if the truth is known. Under 1, the first is better.
    """

    scenario: str
    cell: Mapping[str, Option]
    parameter: str
    method: str
    other: str
    draws: int
    mean: Statistic
    rms_ratio: Statistic | None


@frozen
class TrueSpectrum:
    """The noise spectrum in one cell of a study. For a real series, it is measured on the whole of that.

    scenario, cell: as in `Row`.
    frequencies: in Hz.
    density: the one-sided power spectral density there, in the series' unit squared per Hz.
    """

    scenario: str
    cell: Mapping[str, Option]
    frequencies: tuple[float, ...] = field(repr=False)
    density: tuple[float, ...] = field(repr=False)


def place_of(draw: Draw) -> tuple[str, frozenset[tuple[str, Option]]]:
    """Return a draw's scenario and cell, in a form that can be a dictionary's key."""
    return draw.scenario, frozenset(draw.cell.items())


def describe_cell(cell: Mapping[str, object]) -> str:
    """Return the values of the swept keys as text, such as "gap_fraction = 0.2, gap_length = 8"."""
    return ", ".join(f"{key} = {_format_swept(value)}" for key, value in cell.items())


@frozen(kw_only=True)
class Definition:
    """A study as the user describes it. The fields are the keys of a study file, and docs/studies.md is their guide.

    preset: the name of a ready-made study, which brings its own methods, scenario and settings.
    methods: the methods to compare, such as "mecm" or "adam+inpainting:rule=hard". By default, all that are installed.
    scenarios: the kinds of data: regression cases, random series, or presets or files of the simulator.
    seeds: the number of seeds, or None for the default.
    first_seed: the first of those consecutive seeds.
    orbits: the length of a regression case's series, in orbits.
    parameters: the parameters to report. If it is empty, they follow from the scenarios.
    campaign: the path of a real campaign, to be used in place of `scenarios`.
    unit: which instrument of that campaign to analyse, SUEP or SUREF.
    inject: a fake violation of the equivalence principle, δ, to add to that campaign and then recover.
    settings: the settings with which every method analyses a campaign, with the keys of a campaign file.
    series: the keys of a sinusoid in the user's own noise, which is one more scenario.
    sweep: the values that each swept key takes. It is a key of `series`, or an option of a method.
    """

    preset: str | None = None
    methods: tuple[str, ...] = ()
    scenarios: tuple[str, ...] = ()
    seeds: int | None = None
    first_seed: int = 0
    orbits: float = 20.0
    parameters: tuple[str, ...] = ()
    campaign: str | None = None
    unit: str | None = None
    inject: float | None = None
    settings: Mapping[str, Any] = field(factory=dict)
    series: Mapping[str, Any] = field(factory=dict)
    sweep: Mapping[str, tuple[Any, ...]] = field(factory=dict)


@frozen(kw_only=True, repr=False)
class Study:
    """A finished Monte Carlo study, as `compare` returns it.

    definition: what was asked for, with the defaults filled in.
    versions: the version of each package that was used, by name.
    rows: the statistics over the seeds, in SI units. Each row is one parameter of one method in one scenario.
    failures: one sentence for each kind of failure that occurred.
    draws: the outcome of every method on the data of every seed.
    differences: the paired differences between each two methods.
    spectra: the true noise spectrum in each scenario and cell for which it is known.
    verdicts: in the standard benchmark, where the method under test is better, worse or wrong.
    warnings: what the user should know of how the draws were made.
    data_keys, method_keys: hashes of each cell's data and of each method's code, by which a later study in the same
        folder sees what has changed.

    >>> import microscope_core as mc
    >>> study = mc.compare(methods=["ols"], scenarios=["complete"], orbits=0.5, seeds=3, workers=1)
    >>> [(row.scenario, row.method, row.parameter, row.draws) for row in study.rows]
    [('complete', 'ols', 'delta_x', 3)]
    >>> [draw.seed for draw in study.draws]
    [0, 1, 2]
    """

    definition: Definition
    versions: Mapping[str, str]
    rows: tuple[Row, ...]
    failures: tuple[str, ...]
    draws: tuple[Draw, ...]
    differences: tuple[Difference, ...] = ()
    spectra: tuple[TrueSpectrum, ...] = ()
    verdicts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    data_keys: Mapping[str, str] = field(factory=dict, eq=False)
    method_keys: Mapping[str, str] = field(factory=dict, eq=False)

    def __repr__(self) -> str:
        header, rows = study_table(self)
        return "\n".join(" | ".join(cells) for cells in (header, *rows))

    def _repr_html_(self) -> str:
        """Return the table and the failures as HTML, for a notebook."""
        return html_table(*study_table(self), (*self.warnings, *self.failures, *self.verdicts))


def study_table(study: Study) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """Return the header and the rows of text that the terminal, the report and a notebook show.

    A column that is empty in every row is left out. The mean value is shown only where the bias is not known.
    """
    # A space after a swept key keeps it apart from any statistic of the same name.
    columns = {
        "scenario": [row.scenario for row in study.rows],
        **{f"{key} ": [_format_swept(row.cell.get(key, "")) for row in study.rows] for key in study.definition.sweep},
        "method": [row.method for row in study.rows],
        "parameter": [row.parameter for row in study.rows],
        "draws": [str(row.draws) for row in study.rows],
        "failed": [str(row.failed) for row in study.rows],
        "skipped": [f"{row.skipped} skipped" if row.skipped else "" for row in study.rows],
        "not trusted": [f"{row.doubted} of {row.draws}" if row.doubted else "" for row in study.rows],
        "value": [_format_quantity(row.mean) if row.bias is None else "" for row in study.rows],
        "bias": [_format_quantity(row.bias) for row in study.rows],
        "scatter": [_format_quantity(row.scatter) for row in study.rows],
        "mean σ": [_format_quantity(row.sigma) for row in study.rows],
        "checked σ": [_format_quantity(row.checked_sigma) for row in study.rows],
        "pull rms": [_format_ratio(row.pull_rms) for row in study.rows],
        "coverage": [_format_ratio(row.coverage) for row in study.rows],
        "scatter/bound": [_format_ratio(row.over_bound) for row in study.rows],
        "bound": [f"{row.bound:.2e}" if row.bound else "" for row in study.rows],
        "excess": [_format_ratio(row.excess) for row in study.rows],
        "leakage": [_format_ratio(row.leakage) for row in study.rows],
        "time (s)": [f"{row.seconds:.2f}" for row in study.rows],
    }
    filled = {name: cells for name, cells in columns.items() if any(cells)}
    return tuple(name.strip() for name in filled), list(zip(*filled.values(), strict=True))


def _format_swept(value: object) -> str:
    """Return the value of a swept key as text."""
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _format_quantity(statistic: Statistic | None) -> str:
    """Return a statistic in scientific notation, as in "3.8e-15 ± 1e-15", or "" for None."""
    if statistic is None:
        return ""
    if not statistic.error:
        return f"{statistic.value:.3e}"
    # `format_value` rounds a value to the second digit of an error. Ten times the error makes that the first digit.
    return f"{format_value(statistic.value, 10 * statistic.error)} ± {statistic.error:.0e}"


def _format_ratio(statistic: Statistic | None) -> str:
    """Return a statistic with two decimals, as in "0.90 ± 0.26", or "" for None."""
    if statistic is None:
        return ""
    if statistic.value >= _LARGE_RATIO:
        return _format_quantity(statistic)
    if statistic.error is None:
        return f"{statistic.value:.2f}"
    return f"{statistic.value:.2f} ± {statistic.error:.2f}"
