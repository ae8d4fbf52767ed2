"""Frequentist upper limits on the coupling of vector dark matter, allowing for the field's random amplitude.

A vector field of mass m oscillates just above the frequency mc²/h, and pulls the two test masses apart along a
direction that is fixed on the sky. `microscope scan --signal sky` fits such a force at each frequency, with six
amplitudes: a cosine and a sine along each of three directions. It sums their χ² over groups of measurements that are
close enough in time for the field to stay coherent. Within one coherence time, the field's six amplitudes are
independent Gaussians of equal variance (arXiv:2403.02381). At each frequency, the limit takes three steps:

1. Find the mean χ² that a field of coupling g = 1 would add.
2. Find the added mean χ² at which the observed χ² would be exceeded with the probability `confidence`.
3. Take the square root of the second over the first, since the added χ² is proportional to g².

`microscope limits` prints and plots the result.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import constants, special

from microscope_core import AnalysisError, InputError, Scan
from microscope_new_physics.matter import charge_difference

# The usual value of the density of dark matter near the Sun, in GeV/cm³.
DENSITY = 0.4
# Planck's constant h in eV s. A field whose mass is m, in eV, oscillates at m/h, in Hz.
PLANCK = constants.h / constants.e
# The dark matter's rms velocity along one axis in the standard halo model, in units of c.
_VELOCITY_DISPERSION = 220e3 / math.sqrt(2) / constants.c
# The Sun's speed through that halo, in units of c.
_SUN_SPEED = 232e3 / constants.c
# The number of periods for which the field of the standard halo stays coherent.
HALO_COHERENCE = 1e6
# The relative width of the field's spectral line at that coherence, 5.2e-7. A particle of speed v oscillates faster by
# the fraction v²/2c², and this is the standard deviation of that fraction.
_LINE_WIDTH = math.sqrt(1.5 * _VELOCITY_DISPERSION**4 + (_VELOCITY_DISPERSION * _SUN_SPEED) ** 2)
# The mean of that fraction, 7.0e-7. The line lies so far above mc²/h, which a campaign of a year resolves.
_LINE_SHIFT = (3 * _VELOCITY_DISPERSION**2 + _SUN_SPEED**2) / 2
# A χ² below this quantile of pure noise (−1σ) is raised to it, as in the scan's own limits. A lucky dip of the noise
# then excludes no signal that could not have been seen. This is known as a power-constrained limit.
_LOWEST_QUANTILE = 0.16
# The χ² that a field adds is sought between these two values, which are meant to enclose every possible answer.
_SEARCH_RANGE = (1e-3, 1e30)
# This many bisections of the logarithm narrow that range to a relative width under 1e-4.
_BISECTIONS = 20
# The quantiles of χ² are interpolated in a table with this many degrees of freedom, since computing each is slow.
_TABLE_SIZE = 400


def dark_matter_limits(
    scan: Scan, *, charge: str = "B-L", density: float = DENSITY, confidence: float = 0.95
) -> tuple[NDArray[np.floating], NDArray[np.floating]]:
    """Return the dark matter's mass in eV at each frequency of a `sky` scan, and the upper limit on its coupling g.

    The halo's motion puts a field's line above mc²/h by 7e-7 of its frequency, and the masses allow for that.
    Both arrays have the shape of `scan.frequencies`. The limit is infinite where the scan has no sensitivity.

    A field of mean density ρ pulls the test masses apart with the rms amplitude g Δq √(2ρħc)/u, where Δq is the
    difference of their charges per atomic mass unit u. The field's three cosine and three sine amplitudes are
    independent Gaussians, drawn anew in each coherence time.

    charge: what the field couples to, "B" for baryon number or "B-L" for baryon less lepton number.
    density: ρ, in GeV/cm³.
    confidence: at the limit, the field would give a higher χ² than the observed one with this probability.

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
    sky = scan.sky
    if sky is None:
        # A scan with six amplitudes but no `sky` is of the right signal, but was saved without what the limits need.
        fault = (
            "was saved without the χ² of its force on the sky"
            if scan.values.shape[1] > 2
            else "is not of a force on the sky"
        )
        raise InputError(f"This scan {fault}. For limits on dark matter, run `microscope scan CAMPAIGN --signal sky`.")
    if not scan.trusted:
        raise AnalysisError(f"The scan is not trusted, so it limits nothing. {' '.join(scan.doubts)}")
    unit = "SUREF" if any("SUREF" in name.upper() for name in sky.sessions) else "SUEP"
    delta_q = charge_difference(unit, charge)
    energy_density = density * 1e15 * constants.e  # in J/m³
    # This is the rms amplitude of the differential acceleration, in m/s², at g = 1.
    amplitude = abs(delta_q) * math.sqrt(2 * energy_density * constants.hbar * constants.c) / constants.atomic_mass
    # The field's phase also diffuses within a coherent group, which moves some of its power off the scanned frequency.
    # `sky.spread` is the rms time from the middle of a group, and the line is wider if the coherence is shorter.
    rms_phase = 2 * np.pi * scan.frequencies * sky.spread * _LINE_WIDTH * HALO_COHERENCE / sky.coherence
    # `sky.information` is the mean χ² that is added if each of the six amplitudes has a variance of 1 (m/s²)².
    chi2_at_unit_coupling = sky.information * amplitude**2 / 6 / np.sqrt(1 + 2 * rms_phase**2)
    sensitive = (sky.dof > 0) & (chi2_at_unit_coupling > 0)
    largest_chi2 = _largest_added_chi2(sky.chi2[sensitive], sky.dof[sensitive], sky.modes[sensitive], confidence)
    limits = np.full(len(chi2_at_unit_coupling), np.inf)
    limits[sensitive] = np.sqrt(largest_chi2 / chi2_at_unit_coupling[sensitive])
    return mass_per_hertz(sky.coherence) * scan.frequencies, limits


def mass_per_hertz(coherence: float) -> float:
    """Return the mass in eV of dark matter whose line is centred on 1 Hz. A shorter `coherence` means a faster halo."""
    return float(PLANCK / (1 + _LINE_SHIFT * HALO_COHERENCE / coherence))


def _largest_added_chi2(
    chi2: NDArray[np.floating], dof: NDArray[np.integer], modes: NDArray[np.floating], confidence: float
) -> NDArray[np.floating]:
    """Return the upper limit on the mean χ² that a random field adds, at each frequency. All arrays have one shape.

    chi2: the observed sum of squares.
    dof: the number of squared Gaussians in that sum. Without a field, each has a variance of 1.
    modes: the effective number of those Gaussians whose variance the field raises, each by the same amount.

    With a field, the sum is a weighted sum of χ² variables. Its distribution is approximated by a shifted and scaled χ²
    with the same first three moments (Pearson 1959). That is exact both without a field and for a very strong one. The
    limit is found by bisection.
    """
    # chdtri(dof, p) is the value that a χ² variable exceeds with the probability p.
    whole_dofs = np.arange(1, dof.max(initial=1) + 1)
    lowest_chi2 = special.chdtri(whole_dofs, 1 - _LOWEST_QUANTILE)[dof - 1]
    observed = np.maximum(chi2, lowest_chi2)
    table_dofs = np.geomspace(1, whole_dofs[-1] + 1, _TABLE_SIZE)
    table_quantiles = special.chdtri(table_dofs, confidence)

    log_low = np.full(len(chi2), math.log(_SEARCH_RANGE[0]))
    log_high = np.full(len(chi2), math.log(_SEARCH_RANGE[1]))
    for _ in range(_BISECTIONS):
        log_middle = (log_low + log_high) / 2
        raised_variance = 1 + np.exp(log_middle) / modes
        # These sums of the variances' first three powers are proportional to the first three cumulants.
        sum_1, sum_2, sum_3 = (dof - modes + modes * raised_variance**power for power in (1, 2, 3))
        scale = sum_3 / sum_2
        shift = sum_1 - sum_2 / scale
        effective_dof = sum_2 / scale**2
        quantile = shift + scale * np.interp(effective_dof, table_dofs, table_quantiles)
        excluded = quantile > observed
        log_low = np.where(excluded, log_low, log_middle)
        log_high = np.where(excluded, log_middle, log_high)
    return np.asarray(np.exp(log_high))
