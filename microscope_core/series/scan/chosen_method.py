"""The note that tells a user what a scan has taken from the estimator that they chose.

A scan cannot run an estimator at each of many thousands of frequencies. It asks the estimator for the noise spectrum
alone, and fits every frequency by generalised least squares (GLS) in that spectrum. If the estimator is not GLS itself,
its own amplitudes and errors would differ from the scan's.
"""

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, note
from microscope_core.series.methods import Fitter


def spectrum_only_notes(fitter: Fitter) -> tuple[Diagnostic, ...]:
    """Return that note if the user chose an estimator, a filler or an option, and otherwise an empty tuple."""
    if fitter.by_default or fitter.for_given_noise:
        return ()
    message = (
        f"The scan used only the noise spectrum of {fitter.label}. Its amplitudes and errors are those of generalised "
        f"least squares in that spectrum, and may differ from what {fitter.label} itself gives. For that, fit a "
        "sinusoid at one frequency."
    )
    return (note(Code.SPECTRUM_ONLY, message),)
