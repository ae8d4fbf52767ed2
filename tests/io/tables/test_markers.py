"""A missing-value marker is a gap; a true reading that looks like one is not."""

import json

import numpy as np
import pytest
from support import approx

import microscope_core as mc
from microscope_core.data.missing_markers import Markers, without_markers

RNG = np.random.default_rng(0)
NOISE = RNG.standard_normal(600)
RAIN = np.round(RNG.exponential(20, 600) * (RNG.random(600) < 0.3), 1)
PLACES = [3, 50, 51, 400]


@pytest.mark.parametrize(
    ("values", "marker"),
    [
        *((7000 + 80 * NOISE, marker) for marker in (-99999, 9999, 99999.0, -32768, 32767, 65535, -999.25, 88888)),
        *((NOISE, marker) for marker in (-9.99, 99.9, -9, 1e20, -1e31, 9.96921e36, 9.97e36, 9.999e20, 2147483647)),
        (NOISE, -np.finfo(np.float32).max),
        (NOISE, np.finfo(float).max),
        (NOISE, float(np.float32(-99.9))),
        (350 + 20 * NOISE, -99.99),
        (RNG.uniform(0, 360, 600).round(), 999),
        (RAIN, -9.9),
        (RAIN, 999.9),
        (np.linspace(-300, 3000, 600) + NOISE, 999),
        (np.where(np.arange(600) == 9, 12345.6, NOISE), -99),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_a_marker_far_from_the_rest_is_a_gap(values, marker):
    marked = values.copy()
    marked[PLACES] = marker
    found, (notice,) = without_markers(marked, Markers(), "y")
    assert np.flatnonzero(np.isnan(found)).tolist() == PLACES
    assert "in 4 samples" in notice


@pytest.mark.parametrize(
    "values",
    [
        np.round(-10 + 0.01 * NOISE, 2),
        np.minimum(np.round(90 + 8 * NOISE), 99),
        np.arange(1000.0),
        np.r_[RAIN, 9.9, 9.9, 9.9, 99.9],
        np.clip(np.round(20_000 * NOISE), -32768, 32767),
        np.r_[NOISE, 1234.5],
        99.0 * (NOISE > 0),
        np.r_[9 * np.sin(np.arange(600)), 9.99],
    ],
    ids=["declination", "humidity", "ramp", "rain", "clipped", "spike", "flag", "peak"],
)
def test_a_true_reading_is_kept(values):
    found, notices = without_markers(values, Markers(), "y")
    np.testing.assert_array_equal(found, values)
    assert not notices


@pytest.mark.parametrize("cell", ["***", "*****.**", "---", "////", "?", ".", "-nan(ind)", "1.#QNAN", "missing"])
def test_usual_words_and_signs_for_a_missing_value_are_gaps(sampled, cell):
    values = sampled(f"t y\n0 {cell}\n1 2.5\n2 {cell}\n3 1.5\n4 1.0\n").measured_column("y").values
    np.testing.assert_array_equal(values, [np.nan, 2.5, np.nan, 1.5, 1.0])


def test_the_missing_flag_adds_markers_or_turns_the_usual_ones_off(call, tmp_path):
    cells = [f"{5 + value:.2f}" for value in NOISE]
    cells[10:13] = "-1", "M", "-9999"
    (tmp_path / "t.csv").write_text("y\n" + "\n".join(cells))
    flags = ("fit", tmp_path / "t.csv", "--trend", 0, "--estimator", "ols", "--json")
    assert "--missing" in call(*flags, status=2).err
    done = call(*flags, "--missing", "-1", "--missing", "M")
    assert json.loads(done.out)["missing"] == 3
    assert "-9999 in 1 samples" in done.err
    assert json.loads(call(*flags, "--missing", "M", "--missing", "none").out)["missing"] == 1


def test_fit_and_fill_in_python_treat_markers_as_gaps():
    y, design = 5 + NOISE, np.c_[np.ones(600), np.arange(600) > 300, NOISE[::-1]]
    y[PLACES], design[7, 2] = -9999, 9.96921e36
    found = mc.fit(y, design, estimator="ols")
    assert found.values[0] == approx(5, abs=0.2)
    assert "-9999 in 4 samples" in found.notes[0]
    assert "column 2" in found.notes[1]
    assert mc.fit(y, design[:, :2], estimator="ols", missing=False).values[0] < -50
    assert mc.fill(y, method="linear").min() > 0
    y[PLACES] = 0
    assert mc.fit(y, design, estimator="ols", missing=0).values == approx(found.values)
