"""Whether accelerations that are read as m/s² could have come from MICROSCOPE's instrument.

A wrong unit scales the noise and the fitted parameters. These tests catch a factor of about five or more. They cannot
see a factor of two or a sign, and they prove nothing: an instrument may really be that quiet or that poorly centred.

`campaign/conventions.py` falls back on them when no session measures the scale. The noise is that of the EP segments,
which are the stretches of data that test the equivalence principle by a signal at the frequency f_EP. It is compared
with two known PSDs: the one that the instrument was designed for, and the one that was seen in flight.
"""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from microscope_core.campaign.short_segments import FEWEST_CYCLES
from microscope_core.data.calibration import Parameter
from microscope_core.data.estimate import Estimate
from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.session.reduction import SegmentSystem

# Sound instruments exceed the largest allowed values by up to twice, and the spectra are known to better than that.
_IMPLAUSIBLE_FACTOR = 3.0
# A parameter must exceed its limit by this many of its errors.
_SIGMAS = 3.0
# In Hz. The flight spectrum is known in this band, and half an orbit of data measures it.
_BAND = np.geomspace(3e-3, 0.4, 9)
# A spectrum has the shape of a known one if the logarithm of their amplitude ratio scatters by less than this.
_SAME_SHAPE = 0.35


def find_implausible_scale(
    systems: Sequence[SegmentSystem], declared: Mapping[str, Parameter], estimates: Mapping[str, Estimate]
) -> list[str]:
    """Return a clause for each thing that suggests another unit than m/s².

    systems: the fitted segments.
    declared: the parameters as the measurement equation declares them, with their largest allowed values.
    estimates: the campaign's estimate of each of them.
    """
    return [*_find_quiet_noise(systems), *_find_large_parameters(declared, estimates)]


def _find_large_parameters(declared: Mapping[str, Parameter], estimates: Mapping[str, Estimate]) -> Iterator[str]:
    """Yield a clause for each estimated parameter that is far above its largest allowed value."""
    for name, parameter in declared.items():
        estimate = estimates[name]
        if parameter.largest is None or estimate.status != "estimated":
            continue
        if abs(estimate.value) - _SIGMAS * estimate.sigma > _IMPLAUSIBLE_FACTOR * parameter.largest:
            yield f"{name} is {abs(estimate.value) / parameter.largest:.3g} times its largest allowed value"


def _find_quiet_noise(systems: Sequence[SegmentSystem]) -> Iterator[str]:
    """Yield one clause if the noise is far too quiet. Loud noise has many causes, so it does not count."""
    science = [system for system in systems if system.summary.science and system.cycles >= FEWEST_CYCLES]
    if not science:
        return
    ratios = []
    for system in science:
        f_ep = np.array([system.summary.frequencies["f_EP"]])
        ratios.append(np.sqrt(system.noise(f_ep) / SPECTRA["design"](f_ep)))
    ratio = float(np.median(ratios))
    if ratio < 1 / _IMPLAUSIBLE_FACTOR:
        yield f"the noise at f_EP is {ratio:.2g} times the instrument's design level"
        return
    # The noise in flight is eight times the design's at f_EP, so a tenth of it passes the test above.
    # It then still has the flight spectrum's shape, and falls under the design level at high frequencies.
    psd = np.median([system.noise(_BAND) for system in science], axis=0)
    log_ratios = np.log(psd / SPECTRA["flight"](_BAND)) / 2
    ratio = float(np.exp(np.mean(log_ratios)))
    over_design = float(np.sqrt(psd / SPECTRA["design"](_BAND)).min())
    if np.std(log_ratios) < _SAME_SHAPE and max(ratio, over_design) < 1 / _IMPLAUSIBLE_FACTOR:
        yield f"the noise has the spectrum seen in flight, but {ratio:.2g} times its amplitude"
