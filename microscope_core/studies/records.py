"""What a study keeps, as study.json stores it."""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen

from microscope_core.data.markup import html_table
from microscope_core.data.result import shown

PASS_LABEL = ", pass "


@frozen
class Measure:
    """One estimate. `truth` is known in a simulation; `bound`, the best possible σ, in a case."""

    value: float
    sigma: float
    truth: float | None = None
    bound: float | None = None
    required: float | None = None


@frozen
class Draw:
    """One method on the data of one seed. If it failed, `error` says why and there are no `measures`."""

    scenario: str
    method: str
    seed: int
    seconds: float
    measures: Mapping[str, Measure] = field(factory=dict)
    error: str | None = None


@frozen
class Statistic:
    """A figure over the seeds, and its Monte Carlo standard error; None where one draw cannot give it."""

    value: float
    error: float | None


@frozen(kw_only=True)
class Row:
    """One parameter of one method in one scenario, over the `draws` that did not fail.

    coverage: the share of the draws within 1σ of the truth; 0.683 is right. over_bound: scatter/bound.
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

    @property
    def is_final(self) -> bool:
        """False for the rows that follow a calibration pass by pass."""
        return PASS_LABEL not in self.method


@frozen(kw_only=True)
class Definition:
    """A study, as its file or flags give it; docs/studies.md explains each field."""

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


@frozen(kw_only=True, repr=False)
class Study:
    """A finished study: a summary in `rows`, a sentence on each kind of failure, and every draw.

    `compare` makes one. Each row is one parameter of one method in one scenario, in SI units.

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

    def __repr__(self) -> str:
        header, rows = study_table(self)
        return "\n".join(" | ".join(cells) for cells in (header, *rows))

    def _repr_html_(self) -> str:
        return html_table(*study_table(self), self.failures)


def study_table(study: Study) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """The header and rows that the terminal, the report and a notebook show. Columns with nothing are left out."""

    def sized(figure: Statistic | None) -> str:
        if figure is None or not figure.error:
            return "" if figure is None else f"{figure.value:.3e}"
        return f"{shown(figure.value, 10 * figure.error)} ± {figure.error:.0e}"

    def ratio(figure: Statistic | None) -> str:
        return (
            "" if figure is None else f"{figure.value:.2f}" + ("" if figure.error is None else f" ± {figure.error:.2f}")
        )

    columns = {
        "scenario": [row.scenario for row in study.rows],
        "method": [row.method for row in study.rows],
        "parameter": [row.parameter for row in study.rows],
        "draws": [str(row.draws) for row in study.rows],
        "failed": [str(row.failed) for row in study.rows],
        "value": [sized(row.mean) if row.bias is None else "" for row in study.rows],
        "bias": [sized(row.bias) for row in study.rows],
        "scatter": [sized(row.scatter) for row in study.rows],
        "mean σ": [sized(row.sigma) for row in study.rows],
        "pull rms": [ratio(row.pull_rms) for row in study.rows],
        "coverage": [ratio(row.coverage) for row in study.rows],
        "scatter/bound": [ratio(row.over_bound) for row in study.rows],
        "time (s)": [f"{row.seconds:.2f}" for row in study.rows],
    }
    kept = {name: cells for name, cells in columns.items() if any(cells)}
    return tuple(kept), list(zip(*kept.values(), strict=True))
