"""The forecast errors beside those of a simulated run, and the cost of each."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import microscope_core as mc
from benchmarks.measure import print_header, print_row, timed


def _simulate_and_run(preset: str, seed: int, workers: int) -> mc.Result:
    """Return the result of a preset, by way of files, so that only one session is in memory at a time."""
    with TemporaryDirectory() as scratch:
        campaign = Path(scratch) / "campaign"
        mc.simulate(preset, seed).write(campaign)
        return mc.run(campaign, workers=workers)


def ratios_to_run(expected: mc.Forecast, result: mc.Result) -> dict[str, float]:
    """Return each parameter's forecast σ over the σ of the run."""
    return {name: error.sigma / result.parameters[name].sigma for name, error in expected.parameters.items()}


def run(seed: int, workers: int, presets: Sequence[str] = ("paper", "demo", "flight")) -> None:
    """Print, for each preset, the forecast σ over the run's, and the forecast's time over that of the run."""
    logging.disable(logging.WARNING)
    print_header("Forecast σ over the run's", ("preset", "δ", "lowest of the rest", "highest of the rest", "time"))
    for preset in presets:
        expected, forecast_seconds = timed(partial(mc.forecast, preset))
        result, run_seconds = timed(partial(_simulate_and_run, preset, seed, workers))
        ratios = ratios_to_run(expected, result)
        delta = ratios.pop("delta_x")
        ordered = sorted(ratios.items(), key=lambda item: item[1])
        extremes = [f"{ratio:.2f} ({name})" for name, ratio in (ordered[0], ordered[-1])]
        print_row([preset, f"{delta:.2f}", *extremes, f"{forecast_seconds / run_seconds:.3f}"])
