"""One session's series at each step of the analysis, with a figure of them.

A session is one uninterrupted measurement. `load_campaign` describes the fields for users.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Self

import numpy as np
from attrs import field, frozen

from microscope_core.campaign.exploration import Exploration
from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.result import Result
from microscope_core.data.session_result import SessionResult
from microscope_core.data.spectrum import Spectrum
from microscope_core.numerics.downsampling import amplitude_spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The figure's width and height, in inches.
_FIGURE_SIZE = (12, 8)


@frozen(eq=False, kw_only=True)
class ExploredSession:
    """A fitted session of n samples. Each series has shape (n,), and is in m/s².

    name: the session's name.
    times: the seconds since its first sample.
    raw: the measured difference Γ1x − Γ2x, with NaN where the files hold no valid sample.
    terms: the contribution of each term of the measurement equation, by name.
    corrected: the difference less the instrument's terms. It keeps the drift and the signals that the session measures.
    valid: the mask, which is true for each sample that the fit used.
    filled: `corrected`, with the fitted model and the residual's conditional mean in the gaps.
    residuals: what the fit leaves, with NaN where the mask is false.
    spectrum: the periodogram of the filled residual, averaged in logarithmic bins.
    noise: the fitted noise spectrum.
    result: the result whose parameter values the session was corrected with.
    """

    name: str
    times: Floats = field(repr=False)
    raw: Floats = field(repr=False)
    terms: Mapping[str, Floats] = field(repr=False)
    corrected: Floats = field(repr=False)
    valid: Flags = field(repr=False)
    filled: Floats = field(repr=False)
    residuals: Floats = field(repr=False)
    spectrum: Spectrum = field(repr=False)
    noise: Spectrum = field(repr=False)
    result: Result = field(repr=False)
    # The session's entry in a result, whose curves the report's figures draw.
    _summary: SessionResult = field(repr=False)

    @classmethod
    def of(cls, exploration: Exploration) -> Self:
        """Return the user's view of an exploration."""
        series = exploration.series
        product = series.product
        frequencies, amplitudes = amplitude_spectrum(series.filled_residuals, product.fs)
        return cls(
            name=product.name,
            times=np.arange(len(product.valid)) / product.fs,
            raw=series.raw,
            terms=series.terms,
            corrected=product.calibrated,
            valid=product.valid,
            filled=product.filled,
            residuals=product.residuals,
            spectrum=Spectrum(frequencies, amplitudes**2),
            noise=product.noise,
            result=exploration.result,
            summary=series.summary,
        )

    def plot(self) -> "Figure":
        """Draw the series and the residual against time, and the spectra of each step and of each term."""
        import matplotlib.pyplot as plt

        from microscope_core.report import figures, style

        figure, ((series_ax, spectra_ax), (residual_ax, terms_ax)) = plt.subplots(
            2, 2, figsize=_FIGURE_SIZE, layout="constrained"
        )
        figure.suptitle(self.name, parse_math=False)
        masked = ~self.valid
        (corrected_line,) = series_ax.plot(self.times, self.corrected, color=style.GREY, linewidth=0.5)
        (filled_line,) = series_ax.plot(self.times, self.filled, color=style.BLUE, linewidth=0.5)
        (dots,) = series_ax.plot(self.times[masked], self.filled[masked], ".", color=style.ORANGE, markersize=2)
        style.add_legend(series_ax, [(corrected_line, "corrected"), (filled_line, "filled"), (dots, "masked")])
        style.label_axes(series_ax, "time (s)", "difference (m/s²)")
        residual_ax.plot(self.times, self.residuals, color=style.BLUE, linewidth=0.5)
        style.label_axes(residual_ax, "time (s)", "residual (m/s²)")
        figures.spectra(self._summary, spectra_ax)
        figures.terms(self._summary, terms_ax)
        return figure
