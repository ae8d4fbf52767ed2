"""What a search over frequencies returns."""

from attrs import field, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.diagnostics import Diagnostic, has_doubt, previous_diagnostics_field, synchronise_sentences
from microscope_core.data.markup import html_table

# The false-alarm probability under which a peak counts as found.
SIGNIFICANT = 0.05


@frozen(kw_only=True)
class Peak:
    """One peak of a scan. `frequency` is in Hz; `amplitude` and its `sigma` are in the signal's unit.

    snr: √χ² of the signal. false_alarm: the chance that noise has as high a peak anywhere in the search.
    image_of: the frequency of the stronger peak that makes this one through the gaps, if there is one.
    instrument: the instrument's own line that could be its cause, if there is one.
    """

    frequency: float
    frequency_sigma: float
    amplitude: float
    sigma: float
    snr: float
    false_alarm: float
    image_of: float | None = None
    instrument: str | None = None

    @property
    def remark(self) -> str:
        image = [] if self.image_of is None else [f"image of {self.image_of:.7g}"]
        return "; ".join([*image, *([] if self.instrument is None else [f"instrument: {self.instrument}"])])


@frozen(eq=False, kw_only=True)
class SkyPower:
    """What a limit on a random force needs, at each of a scan's m frequencies. The arrays have shape (m,).

    chi2, dof: of the force, summed over the groups of sessions that are coherent.
    information: the mean χ² that a force adds if each of its six parts is random, with a variance of one (m/s²)².
    modes: how many of the `dof` share that, were they to share it evenly.
    spread: in seconds, the rms distance of a sample's date from the middle of its group.
    coherence: in periods, as the scan was told. sessions: the names of those that were scanned.
    instrument_lines: each frequency (Hz) at which a sideband lies on a line of the instrument, with the line's name.
    """

    chi2: Floats
    dof: Indices
    information: Floats
    modes: Floats
    spread: Floats
    coherence: float
    sessions: tuple[str, ...]
    instrument_lines: tuple[tuple[float, str], ...]


@frozen(eq=False, kw_only=True)
class Scan:
    """A signal a cos 2πft + b sin 2πft at each of m `frequencies` (Hz), with t from the first sample.

    values, sigmas: a and b, shape (m, 2). A force on the sky has the cosines of its three J2000 components and then
        their sines, shape (m, 6). σ is infinite where the data cannot tell, as on top of a regressor. Both are NaN
        where sessions were combined by power, and so share no phase.
    amplitudes: √(a² + b²), shape (m,). upper_limits: on these, at 95 % confidence.
    false_alarm: the chance that noise alone gives as high a peak anywhere in the search, shape (m,).
    peaks: the strongest first, and images last. Each has a `frequency`, an `amplitude`, their errors `frequency_sigma`
        and `sigma`, an `snr`, a `false_alarm`, and the marks `image_of` and `instrument`.
    diagnostics: anything that limits the result, each with a `code`, a `severity` and a `message`.
    notes, doubts: the messages of all the diagnostics, and of those that make the scan not `trusted`.
    sky: of a force on the sky, its `chi2` and `information`, for limits on a random field. Otherwise None.

    >>> import numpy as np
    >>> import microscope_core as mc
    >>> y = 0.5 * np.cos(2 * np.pi * 0.2 * np.arange(1000)) + np.random.default_rng(0).standard_normal(1000)
    >>> scan = mc.scan(y, None, fs=1.0, frequencies=[0.2, 0.3])
    >>> scan.values.shape, (scan.false_alarm < 0.01).tolist(), bool(scan.upper_limits[1] < 0.2)
    ((2, 2), [True, False], True)
    """

    frequencies: Floats = field(repr=False)
    values: Floats = field(repr=False)
    sigmas: Floats = field(repr=False)
    amplitudes: Floats = field(repr=False)
    upper_limits: Floats = field(repr=False)
    false_alarm: Floats = field(repr=False)
    peaks: tuple[Peak, ...]
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = field(default=(), repr=False)
    sky: SkyPower | None = field(default=None, repr=False)
    diagnostics: tuple[Diagnostic, ...] = field(default=(), repr=False)
    _previous: tuple[Diagnostic, ...] = previous_diagnostics_field()

    def __attrs_post_init__(self) -> None:
        synchronise_sentences(self)

    @property
    def trusted(self) -> bool:
        """False if a peak or a limit may be wrong by more than it says. The first `diagnostics` say why."""
        return not has_doubt(self.diagnostics)

    def _repr_html_(self) -> str:
        return html_table(*peak_table(self), self.notes, trusted=self.trusted)


def peak_table(scan: Scan, in_hertz: bool = False) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    rows: list[tuple[str, ...]] = [
        (
            f"{peak.frequency:.9g}",
            f"{peak.frequency_sigma:.1e}",
            _period(1 / peak.frequency) if in_hertz else f"{1 / peak.frequency:.6g}",
            f"{peak.amplitude:.4g}",
            f"{peak.sigma:.1e}",
            f"{peak.snr:.1f}",
            f"{peak.false_alarm:.2g}",
            peak.remark,
        )
        for peak in scan.peaks
    ]
    return ("frequency", "σ", "period", "amplitude", "σ", "SNR", "false alarm", ""), rows


def _period(seconds: float) -> str:
    units = (("yr", 365.25 * 86400), ("d", 86400), ("h", 3600))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), ("s", 1))
    return f"{seconds / length:.6g} {name}"
