"""Print the tables of docs/performance.md, validation.md and trust.md."""

import argparse
from collections.abc import Callable

from benchmarks import (
    accuracy,
    cost,
    forecast,
    gap_sweep,
    gauntlets,
    mission,
    nightly,
    paper_figures,
    peers,
    pictures,
    published,
    release,
    robustness,
    rough,
    runs,
    scans,
    sky,
    speed,
    tolerances,
    trends,
    uneven_scan,
    yardstick,
)
from microscope_core.workers.machine import usable_cores


def main() -> None:
    cases = (*yardstick.SHORT, *yardstick.LONG, *yardstick.HARDER)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help="the tables to print; all by default. A wrong name lists them")
    parser.add_argument("--case", action="append", choices=cases, help="all by default")
    parser.add_argument("--seeds", type=int, default=30, help="for each 20-orbit case; a sixth for each longer one")
    parser.add_argument("--workers", type=int, default=usable_cores(), help="for accuracy; the timed parts use one")
    parser.add_argument("--first-seed", type=int, default=10_000, help="of the gauntlets, the runs and published")
    given = parser.parse_args()
    wanted = given.case or cases
    parts: dict[str, Callable[[], None]] = {
        "accuracy": lambda: accuracy.run(yardstick.available(wanted), given.seeds, given.workers),
        "published": lambda: published.run(
            yardstick.available(given.case or ("crackles", "flight", "inertial-120")),
            given.first_seed,
            max(given.seeds // 5, 1),
            given.workers,
        ),
        "gap-sweep": lambda: gap_sweep.run(given.workers),
        "study-overhead": gap_sweep.overhead,
        "cost": lambda: cost.run(yardstick.available(given.case or (*yardstick.SHORT, *yardstick.LONG))),
        "scaling": cost.scaling,
        "peers": peers.run,
        "mission": mission.run,
        "twins": lambda: rough.twins(3, given.workers),
        "budget": lambda: rough.budget(5, given.workers),
        "rough": lambda: rough.sessions(40, given.workers),
        "robustness": lambda: robustness.scatter(given.first_seed, given.workers),
        "robustness-cost": robustness.cost,
        "forecast": lambda: forecast.run(given.first_seed, given.workers),
        "tolerances": lambda: tolerances.run(given.first_seed, given.workers),
        "paper-figures": paper_figures.run,
        "pictures": pictures.run,
        "trends": lambda: trends.run(100, given.workers),
        "series-cost": trends.cost,
        "scan": lambda: scans.run(200, given.workers),
        "scan-hard": lambda: scans.hard_cases(given.workers),
        "scan-cost": scans.cost,
        "scan-campaigns": lambda: sky.run(given.workers),
        "runs": lambda: runs.run(given.first_seed),
        "runs-scan": lambda: runs.scans(given.first_seed),
        "uneven-cost": runs.cost,
        "uneven-scan-cost": uneven_scan.run,
        "nightly": lambda: nightly.periods(given.first_seed, given.workers),
        "nightly-noise": lambda: nightly.false_alarms(given.first_seed, given.workers),
        "gauntlet-fit": lambda: gauntlets.run("gauntlet.py", ("fit",), given.first_seed, 400),
        "gauntlet-scan": lambda: gauntlets.run("gauntlet.py", ("scan",), given.first_seed, 200),
        "gauntlet-misfits": lambda: gauntlets.run("misfits.py", (), given.first_seed, 300),
        "gauntlet-sessions": lambda: gauntlets.run("sessions.py", (), given.first_seed, 45),
        "gauntlet-flaws": lambda: gauntlets.run("flaws.py", (), given.first_seed, 96),
        "release": lambda: release.run(yardstick.available(given.case or ("crackles", "flight"))),
        "speed": speed.run,
        "release-files": release.files,
        "release-flight": release.flight,
    }
    if unknown := set(given.parts) - parts.keys():
        parser.error(f"no part is named {', '.join(unknown)}; choose from {', '.join(parts)}")
    left_out = [f"the case {name}: it needs the outside cases" for name in wanted if not yardstick.available([name])]
    if not yardstick.FOLDER.is_dir():
        print(
            "The outside reference code is not here, so the cases are the project's own, and figures differ a little."
        )
        left_out.append("the gravimeter's row of series-cost: it needs the outside data")
    for name in given.parts or parts:
        try:
            parts[name]()
        except yardstick.NotAtHand as cause:
            left_out.append(f"{name}: {cause}")
    if left_out:
        print("\nLeft out:", *left_out, sep="\n- ")


if __name__ == "__main__":
    main()
