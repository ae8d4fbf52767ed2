"""Show whether two versions of the project give exactly the same outputs on this machine.

    python -m benchmarks.same_outputs BEFORE [AFTER] [--only WORD ...]

BEFORE and AFTER are git revisions. Without AFTER, the working tree is compared. Use it to prove that a renaming or a
restructuring changed no bit of any number. Another processor rounds differently, so no record is ever committed.
"""

import argparse
import json
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

PROJECT = Path(__file__).resolve().parents[1]
_RECORDER = PROJECT / "benchmarks/recorded_outputs.py"
# Of each case, only this many differences are printed.
_MOST_SHOWN = 3


def extract_revision(revision: str, folder: Path) -> None:
    """Write the project's files at a git revision into an existing folder."""
    archive = subprocess.run(["git", "archive", revision], cwd=PROJECT, check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def environment_for(tree: Path) -> dict[str, str]:
    """Return an environment in which Python imports the core and the plugins from `tree`."""
    packages = [tree, *sorted((tree / "plugins").iterdir())]
    return {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, packages))}


def record(revision: str | None, only: Sequence[str]) -> dict[str, Any]:
    """Return the recorded outputs of a revision, or of the working tree if it is None."""
    with TemporaryDirectory() as scratch:
        if revision is not None:
            extract_revision(revision, Path(scratch))
        environment = environment_for(PROJECT if revision is None else Path(scratch))
        command = [sys.executable, str(_RECORDER), *only]
        printed = subprocess.run(command, cwd=scratch, env=environment, check=True, stdout=subprocess.PIPE).stdout
    outputs: dict[str, Any] = json.loads(printed)
    return outputs


def differences(before: Any, after: Any, place: str = "") -> Iterator[str]:
    """Yield a line for each place at which two records differ."""
    if isinstance(before, dict) and isinstance(after, dict):
        for key in dict.fromkeys([*before, *after]):
            yield from differences(before.get(key), after.get(key), f"{place}.{key}")
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for index, pair in enumerate(zip(before, after, strict=True)):
            yield from differences(pair[0], pair[1], f"{place}[{index}]")
    elif before != after:
        yield f"{place}: {str(before)[:100]} became {str(after)[:100]}"


def report(before: dict[str, Any], after: dict[str, Any]) -> bool:
    """Print the cases that differ, and return whether all are identical."""
    found = {name: list(differences(before[name], after[name])) for name in after}
    for name, lines in found.items():
        if lines:
            print(f"{name}: {len(lines)} differences", *lines[:_MOST_SHOWN], sep="\n    ")
    identical = sum(not lines for lines in found.values())
    print(f"{identical} of {len(found)} cases are identical.")
    return identical == len(found) > 0


def main() -> None:
    """Exit with 0 if every case is identical, and with 1 if not."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("before")
    parser.add_argument("after", nargs="?")
    parser.add_argument("--only", nargs="+", default=[], metavar="WORD", help="only the cases with one in their name")
    given = parser.parse_args()
    with ThreadPoolExecutor(2) as pool:
        before, after = pool.map(record, (given.before, given.after), (given.only, given.only))
    sys.exit(0 if report(before, after) else 1)


if __name__ == "__main__":
    main()
