"""How large each of the simulator's `errors` can be before it moves δ by 0.3σ, for the mission's goal of σ = 1e-15."""

import logging
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import microscope_core as mc
from benchmarks.measure import print_header, print_row

_SEEDS = 16
_TOLERATED_SHIFT = 0.3e-15
# The size at which each error is tried. Each is near the answer, so that little rests on scaling it linearly.
TRIAL_SIZES = {
    "time_offset": 3.0,
    "time_jitter": 0.05,
    "attitude": 1e-4,
    "gravity": 0.3,
    "gradient": 1e-10,
    "angular_velocity": 3e-9,
    "coupling_drift": 2e-6,
}
_CALIBRATED = ("a_d11", "a_d12", "a_d13", "offcentring_y")
_SESSIONS = [*({"purpose": name, "orbits": 1} for name in _CALIBRATED), {"purpose": "ep", "orbits": 2, "wait": 30}]


def analyse(seed: int, errors: Mapping[str, float]) -> mc.Result:
    """Return the result of a small campaign without gaps, whose EP session comes 30 days after its calibrations."""
    scenario: dict[str, Any] = {"sessions": _SESSIONS, "disturbances": {"glitches": 0, "losses": 0}}
    truth = mc.simulate("demo", seed, **scenario).truth
    priors = {name: {"value": truth[name]} for name in ("a_c12", "a_c13", "k2c")}
    return mc.run(
        mc.simulate("demo", seed, errors=errors, **scenario).sessions,
        estimator="adam",
        gapfill="linear",
        mask={"enabled": False},
        clean={"enabled": False},
        check_channels=False,
        priors=priors,
    )


def shifts(sizes: Mapping[str, float], seed: int) -> list[tuple[float, bool]]:
    """Return, for each error in turn, how far it moves δ on the same noise, and whether the result is then trusted."""
    without = analyse(seed, {}).parameters["delta_x"].value
    results = [analyse(seed, {name: size}) for name, size in sizes.items()]
    return [(result.parameters["delta_x"].value - without, result.trusted) for result in results]


def run(first_seed: int, workers: int) -> None:
    """Print each error's rms effect on δ, and the size at which that would be 0.3e-15."""
    logging.disable(logging.WARNING)
    with ProcessPoolExecutor(workers) as pool:
        table = np.array(list(pool.map(partial(shifts, TRIAL_SIZES), range(first_seed, first_seed + _SEEDS))))
    print_header(f"Tolerable errors, over {_SEEDS} seeds", ("error", "tried", "rms shift of δ", "tolerable", "trusted"))
    for (name, size), (moves, trusted) in zip(TRIAL_SIZES.items(), table.transpose(1, 2, 0), strict=True):
        rms = np.sqrt(np.mean(moves**2))
        print_row([name, f"{size:g}", f"{rms:.1e}", f"{size * _TOLERATED_SHIFT / rms:.1e}", f"{trusted.mean():.0%}"])
