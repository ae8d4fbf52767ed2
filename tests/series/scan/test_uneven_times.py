"""The scan at uneven times: its fast sums against dense algebra, its range, its aliases, and unsteady clocks."""

import json

import numpy as np
import pytest
from support import approx

import microscope_core as mc
from benchmarks import irregular, nightly
from microscope_core.series.scan.any_times import information, periodogram
from microscope_core.series.scan.any_times.window import SpectralWindow, default_range
from microscope_core.series.scan.calibration import NO_EXCESS
from microscope_core.series.scan.statistics import equivalent_chi2


def detections(scan):
    return [peak for peak in scan.peaks if peak.false_alarm < 0.01 and peak.image_of is None]


def nights(count, scatter, rng, days=900):
    return np.sort(rng.choice(days, count, replace=False)) + rng.uniform(-scatter, scatter, count)


def sinusoid_in_noise(times, frequency, amplitude, rng):
    return amplitude * np.cos(2 * np.pi * frequency * times + 1) + rng.standard_normal(len(times))


def dense_solution(y, times, covariance, frequencies):
    """The values and errors of a sinusoid beside an offset at each frequency, by plain GLS."""
    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    values, sigmas = [], []
    for frequency in frequencies:
        design = whitening @ np.column_stack([irregular.waves(times - times[0], frequency), np.ones(len(y))])
        inverse = np.linalg.inv(design.T @ design)
        values.append((inverse @ design.T @ whitening @ y)[:2])
        sigmas.append(np.sqrt(np.diag(inverse))[:2])
    return np.array(values), np.array(sigmas)


@pytest.mark.parametrize("method", ["white noise", "pairs", "probes"])
def test_each_fast_method_agrees_with_dense_gls_in_the_fitted_noise(method, monkeypatch):
    rng = np.random.default_rng(0)
    samples = 1200 if method == "probes" else 300
    times = np.sort(rng.integers(0, samples // 4, samples) + rng.uniform(0, 0.3, samples))
    walk = np.cumsum(np.sqrt(np.diff(times, prepend=times[0])) * rng.standard_normal(samples))
    y = rng.standard_normal(samples) + (0 if method == "white noise" else walk)
    noise = "white" if method == "white noise" else "walk+white"
    monkeypatch.setattr(information, "_PROBED_VALUES", 1e5)  # few probes, as a long series gets
    monkeypatch.setattr(periodogram, "_measure_excess", lambda *_: NO_EXCESS)
    scan = mc.scan(y, times=times, noise=noise)
    assert not detections(scan)

    fit = mc.fit(y, np.ones(samples), times=times, noise=noise)
    model = fit.noise_model.values
    usual_step = 0.5 / fit.noise.frequencies[-1]
    walk_covariance = model.get("walk", 0) ** 2 * np.minimum.outer(times, times) / usual_step
    covariance = model["white"] ** 2 * np.eye(samples) + walk_covariance
    places = np.unique(np.r_[np.geomspace(3, len(scan.frequencies) - 1, 25), rng.integers(9, 5000, 15)].astype(int))
    places = np.r_[places, np.searchsorted(scan.frequencies, [0.5, 0.99, 1.0, 1.02, 2.0])]
    values, sigmas = dense_solution(y, times, covariance, scan.frequencies[places])
    tolerance = 0.1 if method == "probes" else 2e-3
    assert scan.sigmas[places] == approx(sigmas, rel=tolerance)
    assert np.abs((scan.values[places] - values) / sigmas).max() < 3 * tolerance


def highest_by_default(times):
    return default_range(times, SpectralWindow.of_uneven_times(times, np.ones(len(times))))[0]


def test_the_default_range_follows_the_rhythm_of_the_sampling():
    rng = np.random.default_rng(1)
    once_a_night = nights(80, 0.15, rng)
    assert highest_by_default(once_a_night) == approx(5, rel=0.01)
    assert highest_by_default(once_a_night * 86400) == approx(5 / 86400, rel=0.01)
    assert highest_by_default((once_a_night[:, None] + [0, 0.002, 0.004]).ravel()) == approx(5, rel=0.01)
    assert highest_by_default(np.cumsum(rng.exponential(size=5000))) == approx(2.5, rel=0.1)


def test_times_on_a_grid_are_searched_only_to_its_nyquist_frequency():
    assert highest_by_default(nights(80, 0.005, np.random.default_rng(2))) == approx(0.5, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "periods"), [("nightly", [0.85]), ("bursts", [8.7, 31.5])])
def test_the_command_finds_the_periods_of_sparse_series_and_says_how_far_it_searched(name, periods, call, shared):
    printed = call("scan", shared / "inputs" / f"{name}.csv", "--y", "y", "--time", "t", "--json")
    document = json.loads(printed.out)
    peaks = [peak for peak in document["peaks"] if peak["false_alarm"] < 0.01 and peak["image_of"] is None]
    assert document["trusted"]
    assert [1 / peak["frequency"] for peak in peaks] == approx(periods, rel=1e-3)
    assert "It ends at 5" in printed.err


def test_a_period_above_the_nyquist_frequency_of_jittered_times_can_be_fitted(call, shared):
    flags = ("--y", "y", "--time", "t", "--frequency", 1 / 0.85, "--trend", 0, "--json")
    parameters = json.loads(call("fit", shared / "inputs" / "nightly.csv", *flags).out)["parameters"]
    cos, sin = (entry["value"] for name, entry in parameters.items() if name.startswith(("cos", "sin")))
    assert np.hypot(cos, sin) == approx(3, abs=0.1)


def test_aliases_that_the_data_cannot_tell_apart_are_listed_and_doubted():
    rng = np.random.default_rng(3)
    times = nights(100, 0.025, rng)
    scan = mc.scan(sinusoid_in_noise(times, 1.23, 1.5, rng), times=times, noise="white")
    (doubt,) = scan.doubts
    assert "The candidates are" in doubt and ("1.23" in doubt or "1.229" in doubt)
    assert any(abs(peak.frequency - 1.23) < 1e-3 for peak in scan.peaks)


def test_a_line_beyond_the_range_is_found_through_its_aliases():
    rng = np.random.default_rng(4)
    times = nights(150, 0.06, rng)
    scan = mc.scan(sinusoid_in_noise(times, 6.31, 8, rng), times=times, noise="white")
    (peak,) = detections(scan)
    assert scan.trusted and peak.frequency == approx(6.31, abs=2e-4) and peak.amplitude == approx(8, abs=0.4)
    assert any("through their aliases" in note for note in scan.notes)


def test_a_line_outside_the_requested_frequencies_is_not_reported_as_its_alias():
    rng = np.random.default_rng(5)
    times = nights(120, 0.15, rng)
    scan = mc.scan(sinusoid_in_noise(times, 1.2, 4, rng), frequencies=np.linspace(0.01, 0.5, 2000), times=times)
    assert not detections(scan)
    assert any(peak.image_of == approx(1.2, abs=1e-3) for peak in scan.peaks)


@pytest.mark.slow
def test_a_full_jittered_grid_is_searched_beyond_its_nyquist_frequency_only_if_a_line_shows_there():
    rng = np.random.default_rng(6)
    times = np.arange(250) + rng.uniform(-0.1, 0.1, 250)
    slow = mc.scan(sinusoid_in_noise(times, 0.18, 3, rng), times=times)
    assert slow.trusted and slow.frequencies.max() < 0.501
    y = sinusoid_in_noise(times, 1.18, 3, rng)
    fast = mc.scan(y, times=times)
    assert fast.trusted and fast.peaks[0].frequency == approx(1.18, abs=1e-3)
    held_to_the_grid = mc.scan(y, times=times, estimator="mecm")
    assert "above the Nyquist frequency" in held_to_the_grid.doubts[0]


def test_sparse_runs_are_searched_beyond_the_nyquist_frequency_with_an_offset_for_each():
    rng = np.random.default_rng(7)
    times = nights(120, 0.12, rng, days=400)
    instrument = times > 200
    scan = mc.scan(sinusoid_in_noise(times, 1.37, 3, rng) + 50 * instrument, times=times, runs=instrument)
    (peak,) = detections(scan)
    assert scan.trusted and peak.frequency == approx(1.37, abs=4 * peak.frequency_sigma)


def test_a_sinusoid_without_noise_is_one_line():
    times = nights(100, 0.15, np.random.default_rng(8))
    scan = mc.scan(2 * np.cos(2 * np.pi * 1.234 * times), times=times, noise="white")
    assert (scan.peaks[0].frequency, scan.peaks[0].amplitude) == (approx(1.234, abs=1e-9), approx(2, abs=1e-6))
    assert any(diagnostic.code == "rounding" for diagnostic in scan.diagnostics)


@pytest.mark.parametrize("steps", ["random", "switching", "rare stalls"])
def test_an_unsteady_logger_is_fitted_on_a_grid_and_scanned_at_its_true_times(steps):
    rng = np.random.default_rng(9)
    samples = 4000
    times = {
        "random": np.cumsum(rng.uniform(10.55e-3, 11.38e-3, samples)),
        "switching": nightly.logger_times(rng, samples),
        "rare stalls": np.cumsum(rng.choice([10.55e-3, 10.96e-3, 11.38e-3], samples, p=[0.01, 0.98, 0.01])),
    }[steps]
    y = sinusoid_in_noise(times, 31.7, 2, rng)
    fit = mc.fit(y, irregular.waves(times, 31.7), times=times)
    assert not any("no even grid" in note for note in fit.notes)
    (peak,) = detections(mc.scan(y, times=times))
    assert peak.frequency == approx(31.7, abs=4 * peak.frequency_sigma)
    assert (peak.amplitude, peak.sigma) == (approx(2, abs=0.1), approx(np.sqrt(2 / samples), rel=0.15))


@pytest.mark.parametrize("is_fitted", [False, True])
def test_the_equivalent_chi2_of_a_short_series_has_the_exponential_distribution(is_fitted):
    dof = 20
    rng = np.random.default_rng(10)
    explained, rest = rng.chisquare(2, 400_000), rng.chisquare(dof if is_fitted else dof - 2, 400_000)
    chi2 = dof * explained / (rest if is_fitted else rest + explained)
    level = -2 * np.log(0.002)
    assert np.mean(equivalent_chi2(chi2, dof, is_fitted=is_fitted) > level) == approx(0.002, rel=0.12)
    assert np.mean(chi2 > level) != approx(0.002, rel=0.5)


@pytest.mark.slow
def test_nightly_series_give_their_periods_or_are_doubted():
    outcomes = [nightly.scan_with_a_sinusoid(seed) for seed in range(12)]
    assert sum(outcome.is_trusted and not outcome.is_right for outcome in outcomes) <= 1
    assert sum(outcome.is_trusted for outcome in outcomes) >= 8
