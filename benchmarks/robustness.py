"""Whether the shifts in a robustness table scatter as stated, and what leaving out each segment costs."""

import logging
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import microscope_core as mc
from benchmarks.measure import print_header, print_row, timed

_SEEDS = 12


def calm_table(seed: int) -> mc.Robustness:
    """Return the usual variations of a campaign with ordinary glitches: one calibration, and three EP sessions."""
    science = [{"purpose": "ep", "orbits": 1, "spin": spin} for spin in (17.5, 17.5, 4.5)]
    simulation = mc.simulate("demo", seed, sessions=[{"purpose": "a_d11", "orbits": 1}, *science])
    priors = {name: {"value": value} for name, value in simulation.truth.items() if name != "delta_x"}
    return mc.robustness(mc.run(simulation.sessions, priors=priors), sessions=simulation.sessions)


def scatter(first_seed: int, workers: int) -> None:
    """Print, for each group of variants, the rms of the shifts over their stated scatter."""
    logging.disable(logging.WARNING)
    with ProcessPoolExecutor(workers) as pool:
        tables = list(pool.map(calm_table, range(first_seed, first_seed + _SEEDS)))
    groups = defaultdict(list)
    for row in (row for table in tables for row in table.rows if row.pull is not None):
        for name in (row.group, "all"):
            groups[name].append((row.pull, row.shift_sigma, row.sigma))
    print_header(
        f"The shifts in {_SEEDS} calm campaigns", ("variants", "rows", "rms of the pulls", "median scatter / σ")
    )
    for name in sorted(groups):
        pulls, scatters, sigmas = np.array(groups[name]).T
        print_row([name, len(pulls), f"{np.sqrt(np.mean(pulls**2)):.2f}", f"{np.median(scatters / sigmas):.2f}"])


def cost() -> None:
    """Print the time of leaving out each of the `flight` preset's segments, over that of the run and of a rerun."""
    logging.disable(logging.WARNING)
    with TemporaryDirectory() as scratch:
        campaign = Path(scratch) / "campaign"
        results = Path(scratch) / "results"
        mc.simulate("flight").write(campaign)
        result, first = timed(lambda: mc.run(campaign, out=results, workers=None))
        last = result.sessions[-1].name.partition(" orbits ")[0]
        table, leaving_out = timed(lambda: mc.robustness(results, groups=["leave-one-out"], workers=None))
        _, rerun = timed(lambda: mc.run(campaign, out=results, exclude=[last], workers=None))
    print_header(
        "Leaving out each segment of `flight`", ("rows", "over the first run", "over one rerun from the cache")
    )
    print_row([len(table.rows), f"{leaving_out / first:.3f}", f"{leaving_out / rerun:.2f}"])
