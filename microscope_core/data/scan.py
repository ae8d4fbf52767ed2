"""The result of a scan: a search for a sinusoidal signal at every frequency, by generalised least squares.

A scan is either of one series, or of a campaign, which is a set of the satellite's measurement sessions. In a campaign,
the sessions are combined coherently (with their phases) in groups over which the signal keeps its phase, and the groups
are combined by power. The satellite's rotation can move a signal to sidebands on either side of its frequency.
"""

from attrs import field, frozen

from microscope_core.data.arrays import Floats, Indices
from microscope_core.data.diagnostics import Diagnostic, has_doubt, previous_diagnostics_field, synchronise_sentences
from microscope_core.data.markup import html_table

# The false-alarm probability under which a peak counts as a detection. It is the conventional 5 %.
DETECTION_FALSE_ALARM = 0.05
# The units in which a period may be shown, from the longest down, each with its length in seconds.
_PERIOD_UNITS = (("yr", 365.25 * 86400), ("d", 86400), ("h", 3600))


@frozen(kw_only=True)
class Peak:
    """One peak of a scan.

    frequency: in Hz.
    frequency_sigma: its standard error.
    amplitude: in the signal's unit.
    sigma: its standard error.
    snr: the signal-to-noise ratio, which is the square root of the χ² that the signal explains.
    false_alarm: the probability that noise alone gives as high a peak anywhere in the search.
    image_of: if this peak is an alias (an image) that the gaps make of a stronger peak, that one's frequency.
    instrument: if one of the instrument's own spectral lines could be the cause, that line's name.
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
        """The text that marks the peak as an alias or as a line of the instrument. It is otherwise empty."""
        remarks = []
        if self.image_of is not None:
            remarks.append(f"image of {self.image_of:.7g}")
        if self.instrument is not None:
            remarks.append(f"instrument: {self.instrument}")
        return "; ".join(remarks)


@frozen(eq=False, kw_only=True)
class SkyPower:
    """The statistics from which a scan for a force fixed on the sky can limit a random field, such as dark matter.

    The force has six amplitudes: a cosine and a sine along each of three axes. Each array has one value for each of the
    scan's frequencies. Let λ be the eigenvalues of the amplitudes' Fisher information, in all the coherent groups.

    chi2: the χ² that the force explains, summed over the groups.
    dof: its degrees of freedom.
    information: Σλ. It is the mean χ² that a force adds if each of its amplitudes is random, with a variance of
        1 (m/s²)².
    modes: (Σλ)²/Σλ², the effective number of the degrees of freedom over which that χ² is spread.
    spread: the rms distance, in seconds, of a sample's date from the mean date of its group.
    coherence: the number of periods for which the scan assumed that the signal keeps its phase.
    sessions: the names of the sessions that were scanned.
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
    """The fits of a signal a cos 2πft + b sin 2πft at each of m frequencies f, with t counted from the first sample.

    frequencies: in Hz, shape (m,).
    values: a and b, shape (m, 2). A force on the sky has the cosines of its three J2000 components and then their
        sines, shape (m, 6). They are NaN where sessions were combined by power, and so share no phase.
    sigmas: the standard errors of the values, NaN in the same places. One is infinite where the data cannot determine
        its value, as at the frequency of a regressor.
    amplitudes: √(a² + b²), shape (m,).
    upper_limits: the limits on the amplitudes at 95 % confidence, shape (m,).
    false_alarm: the probability that noise alone gives as high a peak anywhere in the search, shape (m,).
    peaks: the strongest first, and aliases last. Each has a `frequency`, an `amplitude`, their errors `frequency_sigma`
        and `sigma`, an `snr` and a `false_alarm`. An alias gives its source's frequency as `image_of`, and a peak that
        may be a line of the instrument names that line as `instrument`.
    diagnostics: anything that limits the result, each with a `code`, a `severity` and a `message`.
    notes: the messages of all the diagnostics.
    doubts: the messages of the diagnostics that make the scan not `trusted`.
    sky: for a force on the sky, the `chi2` and the `information` from which a random field is limited. Otherwise None.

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
        """Return the table of peaks, with the notes under it, that a notebook displays."""
        header, rows = peak_table(self)
        return html_table(header, rows, self.notes, trusted=self.trusted)


def peak_table(scan: Scan, in_hertz: bool = False) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """Return the header and the rows, as text, of the table of a scan's peaks.

    in_hertz: the frequencies are known to be in Hz, so that each period can be shown with a unit of time.
    """
    rows: list[tuple[str, ...]] = [
        (
            f"{peak.frequency:.9g}",
            f"{peak.frequency_sigma:.1e}",
            _format_period(1 / peak.frequency) if in_hertz else f"{1 / peak.frequency:.6g}",
            f"{peak.amplitude:.4g}",
            f"{peak.sigma:.1e}",
            f"{peak.snr:.1f}",
            f"{peak.false_alarm:.2g}",
            peak.remark,
        )
        for peak in scan.peaks
    ]
    return ("frequency", "σ", "period", "amplitude", "σ", "SNR", "false alarm", ""), rows


def _format_period(seconds: float) -> str:
    """Return a period as text, in the longest unit of which it lasts at least two."""
    for unit, length in _PERIOD_UNITS:
        if seconds >= 2 * length:
            return f"{seconds / length:.6g} {unit}"
    return f"{seconds:.6g} s"
