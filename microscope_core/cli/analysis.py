"""What `microscope run` and `microscope demo` share: finding the campaign, analysing it, and writing the results.

A campaign is a set of sessions (the satellite's continuous recordings) with the settings for their analysis. The
truth of a simulated campaign is the parameter values that went into the simulation. The analysis never sees the
truth, which is attached to the finished result only so that the tables and figures can show it.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from attrs import evolve

from microscope_core.campaign.blinding import truth_for_blind_result
from microscope_core.campaign.context import Context
from microscope_core.campaign.run import analyse_campaign
from microscope_core.cli import terminal
from microscope_core.cli.results import print_headline, print_result
from microscope_core.data.result import Result
from microscope_core.data.source import SimulatedSource
from microscope_core.io.mission.campaign_file import (
    Campaign,
    find_sessions_folder,
    is_result_file,
    read_campaign,
    repeat_campaign,
)
from microscope_core.io.stored.result_folder import PRODUCTS, REPORT, staging_folder
from microscope_core.io.stored.results import RESULT, find_truth, load_result, read_truth, save_result
from microscope_core.report.reuse import write_or_reuse_report

# The true value of each parameter by name, or None if the campaign is not known to be simulated.
Truth = Mapping[str, float] | None


@contextmanager
def load_campaign(path: Path, unit: str | None) -> Iterator[tuple[Campaign, Truth]]:
    """Yield the campaign at `path`, and its truth.

    path: a folder or ZIP of sessions, a campaign file, or the result.json of a run that is to be repeated. If that run
        analysed a temporary simulation, as `demo` does, the simulation is made again and lasts until the block ends.
    unit: the instrument to analyse, SUEP or SUREF, if the campaign holds both.
    """
    if not is_result_file(path):
        campaign = read_campaign(path.absolute(), unit)
        yield campaign, _truth_of(campaign)
        return
    earlier = load_result(path)
    if earlier.source is not None and earlier.source.simulated is not None:
        with simulate_campaign(earlier.source.simulated, (earlier, path)) as campaign_and_truth:
            yield campaign_and_truth
        return
    folder = find_sessions_folder(earlier, path.absolute())
    campaign = repeat_campaign(earlier, folder, path.absolute(), unit)
    # The truth is stored beside the sessions, not beside the result that is being repeated.
    truth = _truth_of(campaign) if earlier.truth is not None else None
    yield campaign, truth


def _truth_of(campaign: Campaign) -> Truth:
    """Return the truth that lies beside the campaign's sessions, or else in the folder that its paths count from."""
    beside_sessions = find_truth(session.where.paths[0] for session in campaign.sessions)
    return beside_sessions or read_truth(campaign.sessions[0].root)


@contextmanager
def simulate_campaign(
    simulated: SimulatedSource, repeated: tuple[Result, Path] | None = None
) -> Iterator[tuple[Campaign, Truth]]:
    """Simulate a campaign into a temporary folder, and yield the campaign and its truth.

    simulated: the scenario and the seed of the simulation.
    repeated: the result that an earlier simulation of the same campaign gave, and the file that it was read from.
    """
    from microscope_core.simulation.campaign import simulate

    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with terminal.progress_bar() as progress:
            simulate("demo", simulated.seed, **simulated.scenario).write(folder, progress)
        if repeated is None:
            campaign = read_campaign(folder)
        else:
            earlier, result_file = repeated
            campaign = repeat_campaign(earlier, folder, result_file)
        # The folder will be deleted, so the result records how to simulate the data, and not where they were.
        source = evolve(campaign.source, folder=None, simulated=simulated)
        yield evolve(campaign, source=source), read_truth(folder)


def analyse_and_report(
    campaign: Campaign,
    truth: Truth,
    out: Path,
    context: Context,
    changes: Mapping[str, Any],
    methods: Mapping[str, object],
    *,
    export: bool = False,
    key_file: Path | None = None,
) -> bool:
    """Analyse the campaign, print the result, and write its files to `out`. Return whether it is trusted.

    context: where the session fits are cached, and which processes or cluster run them.
    changes: the settings that override the campaign's own.
    methods: the plugins that override the campaign's own, under keys such as "estimator" and "gapfill".
    export: also write each session's calibrated data to HDF5.
    key_file: the key that blinds the run, if any.
    """
    # The files replace those in `out` only when all of them have been written.
    with staging_folder(out) as staging:
        with terminal.progress_bar() as progress:
            products = staging / PRODUCTS if export else None
            context = evolve(context, progress=progress)
            result = analyse_campaign(campaign, None, changes, methods, context, products, key_file)
        result = _with_truth(result, truth)
        save_result(result, staging, out)
        print_result(result)
        write_or_reuse_report(result, staging, out, context.workers, fresh=context.fresh)
    terminal.print_status(f"Wrote {out / RESULT} and {out / REPORT}.")
    print_headline(result)
    return result.trusted


def _with_truth(result: Result, truth: Truth) -> Result:
    """Return the result with the truth attached. A fake signal from --inject is added to the signal's true value.

    A blind result gets no true δ.
    """
    if truth is None:
        return result
    truth = truth_for_blind_result(truth, result.headline) if result.blind else dict(truth)
    if result.injection and result.headline in truth:
        truth[result.headline] += result.injection.added
    return evolve(result, truth=truth)
