"""Print the tables of docs/performance.md."""

import argparse
from collections.abc import Callable

from benchmarks import accuracy, cost, mission, peers, release, rough, scans, sky, trends, yardstick
from microscope_core.workers.machine import cores


def main() -> None:
    cases = (*yardstick.SHORT, *yardstick.LONG, *yardstick.HARDER)
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help="the tables to print; all by default. A wrong name lists them")
    parser.add_argument("--case", action="append", choices=cases, help="all by default")
    parser.add_argument("--seeds", type=int, default=30, help="for each 20-orbit case; a sixth for each longer one")
    parser.add_argument("--workers", type=int, default=cores(), help="for accuracy; the timed parts use one")
    given = parser.parse_args()
    parts: dict[str, Callable[[], None]] = {
        "accuracy": lambda: accuracy.run(given.case or cases, given.seeds, given.workers),
        "cost": lambda: cost.run(given.case or (*yardstick.SHORT, *yardstick.LONG)),
        "scaling": cost.scaling,
        "peers": peers.run,
        "mission": mission.run,
        "twins": lambda: rough.twins(3, given.workers),
        "budget": lambda: rough.budget(5, given.workers),
        "rough": lambda: rough.sessions(40, given.workers),
        "trends": lambda: trends.run(100, given.workers),
        "series-cost": trends.cost,
        "scan": lambda: scans.run(200, given.workers),
        "scan-hard": lambda: scans.hard_cases(given.workers),
        "scan-cost": scans.cost,
        "scan-campaigns": lambda: sky.run(given.workers),
        "release": lambda: release.run(given.case or ("crackles", "flight")),
        "release-files": release.files,
        "release-flight": release.flight,
    }
    if unknown := set(given.parts) - parts.keys():
        parser.error(f"no part is named {', '.join(unknown)}; choose from {', '.join(parts)}")
    for name in given.parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()
