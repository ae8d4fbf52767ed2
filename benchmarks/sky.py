"""A campaign's scan over many short campaigns: its false alarms, and its limits on random fields of dark matter."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve
from scipy import constants
from scipy.spatial.transform import Rotation

import microscope_core as mc
from benchmarks.measure import print_header, print_row
from microscope_core.campaign.context import Context
from microscope_core.campaign.opening import open_campaign
from microscope_core.campaign.scan import run as steps
from microscope_core.data.arrays import Floats
from microscope_core.data.progress import ignore_progress
from microscope_new_physics.dark_matter import HALO_COHERENCE, PLANCK, dark_matter_limits

KINDS = ("acceleration", "delta", "sky")
MISSION = "The mission's length"
# Days before each session; and for how many periods the field is coherent.
REGIMES = {
    "Within one coherence time, one season": ((0, 0.2), 1e6),
    "About one coherence time": ((0, 0.2, 0.3), 2e3),
    "Many coherence times": ((0, 20.3, 31.7, 40.1), 2e4),
    # The sessions span the mission's two years, and the halo has its true speed.
    MISSION: ((0, 95.7, 190.7, 150.2, 110.9, 170.7), 1e6),
}
# Ten fields share a campaign, with their sidebands apart.
FREQUENCIES = np.linspace(0.015, 0.051, 10)
COUPLING = 2e-23
# The highest frequency that is scanned, in Hz.
_HIGHEST = 0.052
# A narrow scan reaches this fraction of a field's frequency to each side, which is 200 times the width of its line.
_MARGIN = 1e-4
# In m/s² for a coupling of one to B − L: 1.21e12 for 0.4 GeV/cm³, times the masses' difference in charge.
_PULL = 1.21e12 * 0.0562
_NO_GAPS = {"glitches": 0, "losses": 0}
_WAVES, _UNKNOWN = 60, ("delta_x", "delta_z", "offcentring_x", "offcentring_z")


def _campaign(
    seed: int, waits: Sequence[float], **changes: Any
) -> tuple[Sequence[mc.Session], dict[str, dict[str, float]]]:
    """Sessions of one orbit, and priors in place of a calibration."""
    flown = [{"purpose": "ep", "orbits": 1, "wait": days} for days in waits]
    simulation = mc.simulate("paper", seed, sessions=flown, attitude=True, **changes)
    priors = {name: {"value": value} for name, value in simulation.truth.items() if name not in _UNKNOWN}
    return simulation.sessions, priors


def least_false_alarms(seed: int) -> list[float]:
    """Of each kind, in two to four sessions that lie days or months apart. Odd seeds outlast the coherence."""
    rng = np.random.default_rng(seed)
    sessions, priors = _campaign(seed, [0, *np.exp(rng.uniform(-1, 3.5, 1 + seed % 3)).tolist()])
    scan = partial(mc.scan_campaign, sessions, priors=priors, highest=0.01, coherence=1e4 if seed % 2 else 1e6)
    return [float(scan(kind).false_alarm.min()) for kind in KINDS]


def _pull(session: mc.Session, origin: float, frequencies: Floats, vectors: Floats) -> Floats:
    """Along x, of plane waves. vectors: their cosines and sines, shape (2, waves, 3)."""
    x_axis = Rotation.from_quat(session["attitude"].T, scalar_first=True).apply([1.0, 0.0, 0.0])
    phases = 2 * np.pi * np.outer(session.start - origin + session.times, frequencies)
    return np.asarray(np.sum(x_axis * (np.cos(phases) @ vectors[0] + np.sin(phases) @ vectors[1]), axis=1))


def limits_over_coupling(regime: str, seed: int, coupling: float = COUPLING) -> Floats:
    """For fields that are sums of waves with the halo's velocities, sped up to the regime's coherence.

    Each field has the mass h f/c² for one of the `FREQUENCIES` f, and its waves are faster than f by v²/2c².
    There are none if the scan is not trusted.
    """
    (waits, coherence), rng = REGIMES[regime], np.random.default_rng(seed)
    sessions, priors = _campaign(seed, waits, **({"disturbances": _NO_GAPS} if regime == MISSION else {}))
    centres, pulls = FREQUENCIES * (1 + 0.002 * rng.random(len(FREQUENCIES))), np.zeros((len(waits), len(sessions[0])))
    for centre in centres:
        velocities = rng.normal([232e3, 0, 0], 220e3 / np.sqrt(2), (_WAVES, 3)) / constants.c
        shifts = np.sum(velocities**2, axis=1) / 2 * 1e6 / coherence
        vectors = rng.normal(0, coupling * _PULL / np.sqrt(6 * _WAVES), (2, _WAVES, 3))
        pulls += [_pull(one, sessions[0].start, centre * (1 + shifts), vectors) for one in sessions]
    pulled = [
        evolve(one, channels={**one.channels, "half_difference": one["half_difference"] + pull / 2})
        for one, pull in zip(sessions, pulls, strict=True)
    ]
    if regime == MISSION:
        scans = list(zip(_narrow_scans(pulled, priors, centres), centres[:, None], strict=True))
    else:
        scan = mc.scan_campaign(pulled, "sky", priors=priors, lowest=0.014, highest=_HIGHEST, coherence=coherence)
        scans = [(scan, centres)]
    ratios = []
    for scan, within in scans:
        if scan.trusted:
            masses, limits = dark_matter_limits(scan)
            ratios += [limits[np.abs(masses - PLANCK * centre).argmin()] / coupling for centre in within]
    return np.array(ratios)


def _narrow_scans(sessions: Sequence[mc.Session], priors: object, centres: Floats) -> Iterator[mc.Scan]:
    """Yield a scan around each of the frequencies `centres`. Over the mission's length the whole band takes minutes.

    These are the steps of `scan_campaign`, with each session fitted only once, and without any search for glitches.
    """
    settings = {"priors": priors, "mask": {"enabled": False}, "clean": {"enabled": False}}
    opener = partial(open_campaign, sessions, None, settings, {"estimator": "adam", "gapfill": "linear"})
    context = Context(out=None, fresh=False, workers=1, scheduler=None)
    scanned, diagnostics = context.work_on(opener, partial(steps._calibrate_and_scan_sessions, "sky", _HIGHEST))
    for centre in centres:
        bands = steps._plan_bands(scanned, "sky", centre * (1 - _MARGIN), centre * (1 + _MARGIN), HALO_COHERENCE)
        yield steps._combine_sessions(scanned, "sky", bands, HALO_COHERENCE, diagnostics, ignore_progress)


def run(workers: int) -> None:
    with ProcessPoolExecutor(workers) as pool:
        chances = np.array(list(pool.map(least_false_alarms, range(1000, 1100))))
        print_header("False alarms in 100 campaigns of noise", ("signal", "at 0.05", "at 0.5"))
        for kind, own in zip(KINDS, chances.T, strict=True):
            print_row([kind, *(f"{100 * np.mean(own < level):.0f} %" for level in (0.05, 0.5))])
        print_header("Limits on random fields", ("campaign", "fields", "covered", "median limit over the coupling"))
        for regime in REGIMES:
            ratios = np.concatenate(list(pool.map(partial(limits_over_coupling, regime), range(1000, 1020))))
            print_row([regime, len(ratios), f"{100 * np.mean(ratios >= 1):.1f} %", f"{np.median(ratios):.2f}"])
