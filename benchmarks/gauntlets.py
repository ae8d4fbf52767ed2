"""The outside code that draws random series and sessions without end, and scores our answers."""

import subprocess
import sys

from benchmarks import yardstick


def run(script: str, words: tuple[str, ...], first: int, count: int) -> None:
    path = yardstick.outside(script)
    print(f"\n## {' '.join([script, *words])}, seeds {first} to {first + count - 1}\n", flush=True)
    subprocess.run([sys.executable, "-B", path, *words, "--seeds", str(first), str(first + count)], check=True)
