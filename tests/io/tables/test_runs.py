"""What kind of timeline a column of times makes."""

import numpy as np
import pytest

import microscope_core as mc
from microscope_core.times.runs import build_timeline, parse_run_labels
from microscope_core.times.time_axis import Times

ROWS = np.arange(4000.0)


def timeline(times, labels=None):
    return build_timeline(Times(np.asarray(times, float), 1.0), "t", lambda row: f"row {row}", labels)


def thinned(times):
    kept = np.random.default_rng(0).random(len(times)) > 0.2
    kept[1000:1100] = False
    return times[kept]


@pytest.mark.parametrize(
    ("times", "kind"),
    [
        (ROWS, "even"),
        (ROWS + 1e-6 * ROWS**2, "drifting"),
        (np.arange(1e5) + 2 * np.sin(2.5e-5 * 4 * np.arange(1e5)), "drifting"),
        (ROWS + 100.37 * (ROWS // 500) ** 2, 8),
        (np.cumsum(1 + 0.2 * (ROWS // 800) + 50.3 * (ROWS % 800 == 0)), 5),
        (ROWS + 1e8 * (ROWS > 2000), 2),
        (np.random.default_rng(1).exponential(size=4000).cumsum(), "uneven"),
        (np.random.default_rng(1).uniform(0.7, 1.3, 4000).cumsum(), "uneven"),
    ],
)
def test_each_kind_of_timeline_is_recognised_and_keeps_its_true_times(times, kind):
    found = timeline(times := thinned(times))
    assert (len(found.runs) or found.spacing) == kind
    assert bool(found.times.notices) == (kind != "even")
    np.testing.assert_array_equal(found.times.values[found.grid.indices], times[found.rows])


def test_runs_are_not_sought_in_what_is_said_to_be_one_series():
    assert timeline(ROWS + 100.37 * (ROWS // 500) ** 2, False).spacing == "uneven"


def test_a_whole_number_names_one_run_however_it_is_written():
    assert parse_run_labels([1, 1.0, "1.000000e+00", " 1", "1.1", "1.10", "1e3"], str) == [
        *"1111",
        "1.1",
        "1.10",
        "1e3",
    ]


def test_a_time_may_repeat_only_in_another_run():
    times = [0, 1, 2, 3, 0, 1, 2, 3]
    assert [run.name for run in timeline(times, list("bbbbaaaa")).runs] == ["b", "a"]
    with pytest.raises(mc.InputError, match=r"row 4 repeats the time of row 0.*--run"):
        timeline(times)
    with pytest.raises(mc.InputError, match="run b: row 4 repeats"):
        timeline(times, list("bbbbbaaa"))
