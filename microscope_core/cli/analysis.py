"""What `microscope run` and `microscope demo` share: finding the campaign, analysing it, and writing the results."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from attrs import evolve

from microscope_core.campaign.context import Context
from microscope_core.campaign.run import analyse_campaign
from microscope_core.cli import terminal
from microscope_core.cli.results import print_delta, print_result
from microscope_core.data.result import Result
from microscope_core.data.source import SimulatedSource
from microscope_core.io.mission.campaign_file import Campaign, is_result_file, read_campaign, repeat_campaign
from microscope_core.io.stored.result_folder import PRODUCTS, REPORT, staging_folder
from microscope_core.io.stored.results import RESULT, load_result, read_truth, save_result
from microscope_core.report.pages import write_run_report

Truth = Mapping[str, float] | None


@contextmanager
def located_campaign(path: Path, unit: str | None) -> Iterator[tuple[Campaign, Truth]]:
    """Yield the campaign at `path` and, for display only, the truth of a simulated one."""
    earlier = load_result(path) if is_result_file(path) else None
    if earlier is not None and earlier.source is not None and earlier.source.simulated is not None:
        with simulated_campaign(earlier.source.simulated, (earlier, path)) as found:
            yield found
        return
    campaign = read_campaign(path.absolute(), unit)
    if earlier is None:
        yield campaign, read_truth(path)
    else:
        yield campaign, earlier.truth and read_truth(Path(campaign.source.folder or ""))


@contextmanager
def simulated_campaign(
    simulated: SimulatedSource, repeated: tuple[Result, Path] | None = None
) -> Iterator[tuple[Campaign, Truth]]:
    """Yield a campaign that is simulated into a temporary folder, and its truth.

    repeated: the result that an earlier simulation of the same campaign gave, and the file that it was read from.
    """
    from microscope_core.simulation.campaign import simulate

    with TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with terminal.progress_bar() as progress:
            simulate("demo", simulated.seed, **simulated.scenario).write(folder, progress)
        campaign = read_campaign(folder) if repeated is None else repeat_campaign(repeated[0], folder, repeated[1])
        source = evolve(campaign.source, folder=None, simulated=simulated)
        yield evolve(campaign, source=source), read_truth(folder)


def analyse(
    campaign: Campaign,
    truth: Truth,
    out: Path,
    context: Context,
    changes: Mapping[str, Any],
    methods: Mapping[str, object],
    *,
    export: bool = False,
) -> bool:
    """Analyse the campaign, print the result, and write its files to `out`. Return whether it is trusted."""
    with staging_folder(out) as staging:
        with terminal.progress_bar() as progress:
            products = staging / PRODUCTS if export else None
            result = analyse_campaign(campaign, None, changes, methods, evolve(context, progress=progress), products)
        result = _with_truth(result, truth)
        save_result(result, staging, out)
        print_result(result)
        write_run_report(result, staging, context.workers)
    terminal.tell(f"Wrote {out / RESULT} and {out / REPORT}.")
    print_delta(result)
    return result.trusted


def _with_truth(result: Result, truth: Truth) -> Result:
    if truth is None:
        return result
    truth = dict(truth)
    if result.injection and result.headline in truth:
        truth[result.headline] += result.injection.added
    return evolve(result, truth=truth)
