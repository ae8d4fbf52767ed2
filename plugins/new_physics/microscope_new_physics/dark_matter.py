"""Limits on vector dark matter, from a campaign's scan for a force that is fixed on the sky."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import constants, special

from microscope_core import AnalysisError, InputError, Scan
from microscope_new_physics.matter import charge_contrast

# In GeV/cm³, near the Sun.
DENSITY = 0.4
# h in eV s: a field of mass m oscillates at m/h.
PLANCK = constants.h / constants.e
# The standard halo, in units of c: the rms speed along one axis, and the Sun's speed through it.
_DISPERSION, _SUN = 220e3 / math.sqrt(2) / constants.c, 232e3 / constants.c
# The rms of v²/2, which is that of the field's frequency over its mean. It goes with a coherence of a million periods.
HALO_COHERENCE = 1e6
_LINE_WIDTH = math.sqrt(1.5 * _DISPERSION**4 + (_DISPERSION * _SUN) ** 2)
# A χ² under this quantile of noise counts as at it, as in the scan's own limits.
_LEAST_POWER = 0.16
# The signal's share of χ² is sought between these, by so many halvings of its logarithm: to 1e-4.
_BRACKET, _HALVINGS = (1e-3, 1e30), 20


def dark_matter_limits(
    scan: Scan, *, charge: str = "B-L", density: float = DENSITY, confidence: float = 0.95
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """The mass in eV at each of a `sky` scan's m frequencies, and the largest coupling g there; each of shape (m,).

    A field of mean `density` ρ, in GeV/cm³, pulls the masses apart with the rms amplitude g Δq √(2ρħc)/u. Its three
    cosines and three sines are independent Gaussians, drawn anew in each coherence time. The limit is the g that
    would give a higher χ² with the chance `confidence`. It is infinite where the scan sees nothing.

    Raises AnalysisError if the scan is not trusted, and InputError if it is of another signal.

    >>> import microscope_core as mc
    >>> sessions = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}], attitude=True).sessions
    >>> masses, limits = dark_matter_limits(mc.scan_campaign(sessions, "sky", lowest=0.01))
    >>> print(f"from {masses[0]:.0e} eV", 1e-25 < np.median(limits) < 1e-23)
    from 4e-17 eV True
    """
    if not 0 < density < math.inf:
        raise InputError(f"The density is {density:g}; give a positive one in GeV/cm³, such as {DENSITY}.")
    if not 0.9 <= confidence < 1:
        raise InputError(f"The confidence is {confidence:g}; for a scan give one from 0.9 to below 1, such as 0.95.")
    if (sky := scan.sky) is None:
        fault = "lacks the power that they need" if scan.values.shape[1] > 2 else "is not of a force on the sky"
        raise InputError(f"This scan {fault}. For limits on dark matter, run `microscope scan CAMPAIGN --signal sky`.")
    if not scan.trusted:
        raise AnalysisError(f"The scan is not trusted, so it limits nothing. {' '.join(scan.doubts)}")
    contrast = charge_contrast("SUREF" if any("SUREF" in name.upper() for name in sky.sessions) else "SUEP", charge)
    joules = density * 1e15 * constants.e  # in a cubic metre
    pull = abs(contrast) * math.sqrt(2 * joules * constants.hbar * constants.c) / constants.atomic_mass
    # The field's phase wanders within a coherent group too, and that much of its power misses the frequency.
    wander = 2 * np.pi * scan.frequencies * sky.spread * _LINE_WIDTH * HALO_COHERENCE / sky.coherence
    response = sky.information * pull**2 / 6 / np.sqrt(1 + 2 * wander**2)
    limits, seen = np.full(len(response), np.inf), (sky.dof > 0) & (response > 0)
    limits[seen] = np.sqrt(_largest_signal(sky.chi2[seen], sky.dof[seen], sky.modes[seen], confidence) / response[seen])
    return PLANCK * scan.frequencies, limits


def _largest_signal(
    chi2: NDArray[np.floating], dof: NDArray[np.integer], modes: NDArray[np.floating], confidence: float
) -> NDArray[np.floating]:
    """The mean χ² that a field may add, where it raises the variance of `modes` of the `dof` squares alike.

    The sum is taken for a shifted and scaled χ² with the same three moments, which is exact at both extremes.
    """
    counts = np.arange(1, dof.max(initial=1) + 1)
    observed = np.maximum(chi2, special.chdtri(counts, 1 - _LEAST_POWER)[dof - 1])
    degrees = np.geomspace(1, counts[-1] + 1, 400)
    quantiles = special.chdtri(degrees, confidence)
    low, high = (np.full(len(chi2), math.log(end)) for end in _BRACKET)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        raised = 1 + np.exp(middle) / modes
        first, second, third = (dof - modes + modes * raised**power for power in (1, 2, 3))
        scale = third / second
        excluded = first - second / scale + scale * np.interp(second / scale**2, degrees, quantiles) > observed
        low, high = np.where(excluded, low, middle), np.where(excluded, middle, high)
    return np.asarray(np.exp(high))
