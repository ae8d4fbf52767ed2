"""`compare`, which runs a Monte Carlo study of methods and draws its figures. The package `studies` does the work."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from microscope_core.data.progress import Progress, ignore_progress
from microscope_core.studies.drawing import Resources
from microscope_core.studies.records import Study
from microscope_core.studies.runner import run_study


def compare(
    study: str | os.PathLike[str] | None = None,
    *,
    methods: Sequence[object] = (),
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Progress = ignore_progress,
    **changes: Any,
) -> Study:
    """Run every method on the same data, for each scenario and seed, and return the `Study` with their statistics.

    study: a study .toml file, "benchmark", or a preset (paper-bias, paper-table, paper-order).
    methods: such as "mecm", "adam+inpainting:rule=hard", an estimator or filler object, or a pair of them.
    out: a folder for the study, its tables, and the figures of a sweep or of your own series. Finished draws are cached
        there, so that a study can resume or grow. The methods are added to those that the folder already holds.
    workers, scheduler: local processes (one for each core by default), or a Dask address. Neither changes the numbers.
    progress: a function that is called with a label, the number of jobs done, and their total.
    changes: any key of a study file, such as scenarios=["crackles"] or seeds=30. `series` describes a sinusoid in your
        own noise, and `sweep` gives the values of any of its keys, or of a method's options, for a grid.

    Zeros in the gaps leak loud noise onto the signal's frequency, which M-ECM avoids:

    >>> import microscope_core as mc
    >>> study = mc.compare(methods=["mecm", "adam+zero"], scenarios=["crackles"], orbits=0.5, seeds=2, workers=1)
    >>> sigma = {row.method: row.sigma.value for row in study.rows}
    >>> sigma["adam+zero"] > 3 * sigma["mecm"]
    True

    In white noise of unit variance, the best possible error of a sinusoid's amplitude is √(2/n), for n valid samples:

    >>> series = {"spectrum": {"white": 1.0}, "samples": 400}
    >>> study = mc.compare(methods=["ols"], series=series, sweep={"gap_fraction": [0, 0.5]}, seeds=5, workers=1)
    >>> [(row.cell["gap_fraction"], round(row.bound, 2)) for row in study.rows]
    [(0, 0.07), (0.5, 0.1)]
    """
    folder = None if out is None else Path(out)
    resources = Resources(folder=folder, workers=workers, scheduler=scheduler, progress=progress)
    finished = run_study(study, changes, [methods] if isinstance(methods, str) else methods, resources)
    if folder is not None and (finished.definition.series or finished.definition.sweep):
        from microscope_core.report.study_files import save_study_figures  # Matplotlib is slow to import

        save_study_figures(finished, folder)
    return finished
