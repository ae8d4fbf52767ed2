"""The outcome of repeating a campaign's analysis under variations, as `robustness` returns it and stores it.

δ is the violation of the equivalence principle that the analysis measures. The fields' names are the keys of
robustness.json.
"""

from typing import Literal

from attrs import frozen
from scipy import special

from microscope_core.data.markup import html_table, marks_of

# Sound data have some variant that stands out in one table of this many.
_TABLES_PER_FALSE_ALARM = 100


@frozen(kw_only=True)
class VariantResult:
    """δ from one variation of the analysis. The four numbers are None if it failed.

    variant: its name.
    group: what it varies: "method", "mask", "drift", "cleaning", "combination", "leave-one-out", "split" or "own".
    delta: its estimate of δ.
    sigma: the statistical error of that estimate.
    shift: that estimate minus the main result's.
    shift_sigma: the scatter that noise alone gives to the shift. The two analyses share their data, so this is usually
        far smaller than `sigma`.
    status: "ok"; "not trusted" if the variant's own checks doubt it; or "failed" if it gave no answer.
    message: why it failed or is not trusted.
    methods: the names of the estimator and the gap filler, if it was fitted anew.
    """

    variant: str
    group: str
    delta: float | None = None
    sigma: float | None = None
    shift: float | None = None
    shift_sigma: float | None = None
    status: Literal["ok", "not trusted", "failed"] = "ok"
    message: str = ""
    methods: tuple[str, ...] = ()

    @property
    def pull(self) -> float | None:
        """Return the shift over its expected scatter, or None if the variant failed."""
        return None if self.shift is None or not self.shift_sigma else self.shift / self.shift_sigma


@frozen(kw_only=True, repr=False)
class Robustness:
    """How far δ moves when a campaign is analysed in other ways.

    delta: the main result's δ.
    sigma: its statistical error.
    rows: one for each variant, with its name `variant`, its `delta` and `sigma`, its `shift` from the main result, the
        expected scatter `shift_sigma` of that shift, their ratio `pull`, and a `status`.
    blind: whether every δ here includes the hidden offset of a blind analysis. The shifts do not.
    trusted: whether the main result is trusted.
    result: the identifier of the main result, by which `publish` knows that this table belongs to it.
    notes: sentences on anything that limits the table.

    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}] * 2)
    >>> known = {name: {"value": value} for name, value in simulation.truth.items()}
    >>> result = mc.run(simulation.sessions, priors=known)
    >>> table = mc.robustness(result, sessions=simulation.sessions, groups=["leave-one-out"])
    >>> len(table.rows), table.outliers
    (2, ())
    """

    delta: float
    sigma: float
    rows: tuple[VariantResult, ...]
    blind: bool
    trusted: bool
    result: str
    notes: tuple[str, ...] = ()

    @property
    def outliers(self) -> tuple[VariantResult, ...]:
        """Return the variants whose shift is too large for noise, allowing for their number (Bonferroni)."""
        threshold = -special.ndtri(1 / (2 * _TABLES_PER_FALSE_ALARM * max(len(self.rows), 1)))
        return tuple(row for row in self.rows if abs(row.pull or 0.0) > threshold)

    def __repr__(self) -> str:
        """Return the table as lines of text."""
        header, rows = robustness_table(self)
        title = ", ".join(["Robustness", *marks_of(blind=self.blind, trusted=self.trusted)])
        return "\n".join([f"{title}:", *(" | ".join(cells) for cells in (header, *rows)), *robustness_remarks(self)])

    def _repr_html_(self) -> str:
        """Return the table that a notebook displays."""
        return html_table(*robustness_table(self), robustness_remarks(self), trusted=self.trusted, blind=self.blind)


def status_of(row: VariantResult, robustness: Robustness) -> str:
    """Return a row's status for a table, which also says if its shift stands out."""
    if row not in robustness.outliers:
        return row.status
    return "stands out" if row.status == "ok" else f"stands out, {row.status}"


def robustness_table(robustness: Robustness) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """Return the header and the rows, as text. The first row is the main result."""
    rows: list[tuple[str, ...]] = [
        ("main result", f"{robustness.delta:.3e}", f"{robustness.sigma:.1e}", "", "", "", "")
    ]
    for row in robustness.rows:
        if row.status == "failed":
            rows.append((row.variant, "", "", "", "", "", "FAILED"))
            continue
        numbers = (f"{row.delta:.3e}", f"{row.sigma:.1e}", f"{row.shift:+.1e}", f"{row.shift_sigma:.1e}")
        rows.append((row.variant, *numbers, f"{row.pull:+.1f}", status_of(row, robustness)))
    return ("variant", "δ", "σ", "shift", "its scatter", "pull", "status"), rows


def robustness_remarks(robustness: Robustness) -> list[str]:
    """Return the sentences that follow the table: its notes, each variant's troubles, and which shifts stand out."""
    remarks = [*robustness.notes, *(f"{row.variant}: {row.message}" for row in robustness.rows if row.message)]
    if robustness.outliers:
        names = "; ".join(row.variant for row in sorted(robustness.outliers, key=lambda row: -abs(row.pull or 0.0)))
        return [*remarks, f"These shifts are too large for noise, the largest first: {names}."]
    return [*remarks, "No shift is larger than noise would make it."]
