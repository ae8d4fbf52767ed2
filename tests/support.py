"""Small data and slow, plainly right twins."""

import numpy as np
import pytest
from scipy import linalg

import microscope_core as mc
from microscope_core.session.cleaning.session_cleaning import SessionCleaning

FS = 4.0
QUIET = {"glitches": 0, "losses": 0, "jitter": 0}
# Without gaps the filler is never called, and adam is the fastest.
FAST = {"estimator": "adam", "gapfill": "linear", "mask": {"enabled": False}}
PURPOSES = ("a_d11", "a_d12", "a_d13", "offcentring_y", "a_c12", "a_c13")


def red_psd(f):
    return 1e-3 + 1 / (1 + (f / 0.05) ** 2)


def coloured(psd, n, rng):
    gain = np.sqrt(psd(np.fft.rfftfreq(4 * n, 1 / FS)) * FS / 2)
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(4 * n)) * gain)[:n]


def gappy(n, rng, count=20, longest=15):
    valid = np.ones(n, bool)
    for start in rng.integers(0, n, count):
        valid[start : start + rng.integers(1, longest + 1)] = False
    return valid


def sinusoid(n, frequency=0.21):
    phase = 2 * np.pi * frequency * np.arange(n) / FS
    return np.column_stack([np.cos(phase), np.sin(phase)])


def dense_gls(covariance, design, y, valid):
    weighted = np.linalg.solve(covariance[np.ix_(valid, valid)], design[valid])
    inverse = np.linalg.inv(design[valid].T @ weighted)
    return inverse @ weighted.T @ y[valid], inverse


def dense_conditional(covariance, y, valid):
    gain = np.linalg.solve(covariance[np.ix_(valid, valid)], covariance[np.ix_(valid, ~valid)]).T
    return gain @ y[valid], covariance[np.ix_(~valid, ~valid)] - gain @ covariance[np.ix_(valid, ~valid)]


def circulant_covariance(psd, size, n):
    return linalg.toeplitz(np.fft.irfft(psd(np.fft.rfftfreq(size, 1 / FS)) * FS / 2, size)[:n])


def clean_fit(problem, estimate, targets):
    """Search and fit a series as a session is."""
    cleaning = SessionCleaning(targets)
    return cleaning.estimate(problem, cleaning.detect(problem, estimate), estimate)


def small_campaign(seed=0, purposes=PURPOSES, science=2, orbits=1.0, **changes):
    sessions = [{"purpose": name, "orbits": orbits} for name in purposes]
    sessions += [{"purpose": "ep", "orbits": orbits}] * science
    changes = {"disturbances": QUIET, "instrument": {"k2c": 0}} | changes
    return mc.simulate("demo", seed, sessions=sessions, **changes)


def known(truth, but=("delta_x", "delta_z", "offcentring_x", "offcentring_z")):
    """Priors at the truth, for a campaign without calibration sessions."""
    return {name: {"value": value} for name, value in truth.items() if name not in but}


def pulls(result, truth):
    found = result.parameters
    return {n: (found[n].value - v) / found[n].sigma for n, v in truth.items() if found[n].status == "estimated"}


def worst_pull(result, truth):
    return max(map(abs, pulls(result, truth).values()))


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def codes(result):
    return {alert.code for alert in result.warnings}


def approx(expected, rel=None, abs=None):
    """pytest's own passes anything within 1e-12, and so every δ and every acceleration."""
    return pytest.approx(expected, rel=1e-6 if rel is None and abs is None else rel, abs=abs or 0)
