"""`fit` says what does not belong in a series, and deals with it only when asked."""

import json

import numpy as np
import pytest
from scipy.signal import lfilter
from support import approx, rms

import microscope_core as mc

N = 1500
DESIGN = np.c_[np.ones(N), np.cos(0.2 * np.arange(N))]


def calm(seed, n=N):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(n) < 0.05, np.nan, lfilter([1], [1, -0.5], rng.standard_normal(n)))


@pytest.mark.slow
@pytest.mark.parametrize("method", [{}, {"estimator": "ols"}, {"estimator": "adam"}, {"noise": "ar1"}], ids=str)
def test_a_spike_is_reported_but_masked_only_if_cleaning_is_asked_for(method):
    y = calm(0)
    before = mc.fit(y, DESIGN, **method)
    y[700] = 600.0
    noted, cleaned = (mc.fit(y, DESIGN, clean=clean, **method) for clean in (False, True))
    assert noted.sigmas[1] > 5 * before.sigmas[1]
    assert [(event.kind, event.sample, event.cleaned) for event in noted.events] == [("outlier", 700, False)]
    assert any("sample 700" in note and "--clean" in note for note in noted.notes)
    assert cleaned.sigmas[1] == approx(before.sigmas[1], rel=0.05)
    assert [(event.kind, event.sample, event.cleaned) for event in cleaned.events] == [("outlier", 700, True)]


@pytest.mark.parametrize("n", [60, 50_000])
def test_a_spike_is_detected_in_short_and_long_series(n):
    y = calm(1, n)
    y[n // 2] = 40.0
    assert [event.sample for event in mc.fit(y, np.ones(n)).events] == [n // 2]


@pytest.mark.slow
def test_a_step_is_dated_in_the_files_own_terms(call, tmp_path):
    dates, y = np.datetime64("2020-01-01") + np.arange(N), calm(2) + 9 * (np.arange(N) >= 366)
    (tmp_path / "t.csv").write_text("".join(f"{date},{value}\n" for date, value in zip(dates, y, strict=True)))
    flags = ("fit", tmp_path / "t.csv", "--y", 2, "--time", 1, "--trend", 1)
    assert "Steps, which may spoil the fit" in call(*flags).err
    found = json.loads(call(*flags, "--clean", "--json").out)
    ((kind, time, size),) = [(event["kind"], event["time"][:10], event["size"]) for event in found["events"]]
    assert (kind, time, size) == ("step", "2021-01-01", approx(9, abs=1))
    assert abs(found["parameters"]["trend_1"]["value"]) < 3 * found["parameters"]["trend_1"]["sigma"]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_step_that_moves_a_slow_signal_is_not_taken_for_skewed_noise(seed):
    t = np.arange(N)
    design = np.c_[t**0, t, np.cos(2 * np.pi * t / 365), np.sin(2 * np.pi * t / 365)]
    fit = mc.fit(calm(seed) + 9 * (t >= 555), design, clean=True)
    assert [(event.kind, event.cleaned) for event in fit.events] == [("step", True)] and fit.trusted
    assert np.all(np.abs(fit.values) < 3.5 * fit.sigmas)


@pytest.mark.slow
def test_a_noisy_first_quarter_is_noted_and_weighted():
    early = np.c_[DESIGN, DESIGN[:, 1] * (np.arange(N) < N // 4)]
    series = [calm(seed) * np.where(np.arange(N) < N // 4, 8, 1) for seed in range(16)]
    noted, cleaned = ([mc.fit(y, early, clean=clean) for y in series] for clean in (False, True))
    for fit in noted:
        assert any(event.kind == "noise" and abs(event.stop - N // 4) < 40 for event in fit.events)
    assert rms([fit.values[2] / fit.sigmas[2] for fit in cleaned]) < 1.45
    assert np.median([fit.sigmas[1] for fit in cleaned]) < 0.4 * np.median([fit.sigmas[1] for fit in noted])


@pytest.mark.slow
def test_gaussian_noise_is_left_alone():
    fits = [mc.fit(calm(seed), DESIGN[:, 1], clean=bool(seed % 2)) for seed in range(60)]
    assert sum(bool(fit.events) for fit in fits) <= 3


def test_a_note_on_slow_noise_names_only_the_users_parameters():
    rng = np.random.default_rng(4)
    y = np.cumsum(rng.normal(0, 0.02, N)) + rng.standard_normal(N) + 10 * (np.arange(N) >= 676)
    fit = mc.fit(y, DESIGN, clean=True, names=["offset", "line"])
    assert [event.kind for event in fit.events] == ["step"]
    assert any(note.startswith("The error of offset rests on") for note in fit.notes)
