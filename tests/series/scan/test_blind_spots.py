import json

import numpy as np
import pytest
from support import approx

import microscope_core as mc


def wave(n, frequency, phase=0.4):
    return np.cos(2 * np.pi * frequency * np.arange(n) + phase)


def found(scan):
    return [peak for peak in scan.peaks if peak.false_alarm < 0.01 and peak.image_of is None]


def running_mean(n, seed):
    return np.convolve(np.random.default_rng(seed).standard_normal(n + 12), np.ones(13) / 13, "valid")


@pytest.mark.parametrize("amplitude", [0.6, 100])
@pytest.mark.parametrize("cycles", [0, 0.3, 1, 3])
def test_a_line_beside_the_nyquist_frequency_is_found_and_covered_by_the_upper_limit(cycles, amplitude):
    n, frequency = 1000, 0.5 - cycles / 1000
    scan = mc.scan(amplitude * wave(n, frequency) + np.random.default_rng(0).standard_normal(n), fs=1.0)
    (peak,) = found(scan)
    assert abs(peak.frequency - frequency) < 0.35 / n
    assert scan.upper_limits[np.abs(scan.frequencies - frequency) < 0.4 / n].max() > 0.95 * amplitude
    if cycles < 0.5:
        assert "only a part of it" in scan.notes[0]
    else:
        assert abs(peak.amplitude - amplitude) < 3 * peak.sigma


@pytest.mark.parametrize("rough", [False, True])
def test_twenty_close_lines_are_all_resolved(rough):
    rng, n = np.random.default_rng(100), 2000
    frequencies, amplitude = 0.2031 + 3 * np.arange(20) / n, 67 * np.sqrt(2 / n)
    y = amplitude * sum(wave(n, one, rng.uniform(0, 7)) for one in frequencies) + rng.standard_normal(n)
    if rough:
        y = np.where(rng.random(n) < 0.1, np.nan, y + np.cumsum(rng.normal(0, 0.3, n)))
    peaks = sorted(found(mc.scan(y, fs=1.0)), key=lambda peak: peak.frequency)
    assert len(peaks) == 20
    pulls = [
        ((one.frequency - true) / one.frequency_sigma, (one.amplitude - amplitude) / one.sigma)
        for one, true in zip(peaks, frequencies, strict=True)
    ]
    assert np.count_nonzero(np.abs(pulls).max(axis=1) < 3) >= 18
    assert min(peak.snr for peak in peaks) > 35


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_resonance_is_no_cluster_of_lines(seed):
    n, offsets = 2000, (np.fft.rfftfreq(8000) - 0.2) * 2000 / 10
    modes = np.fft.rfft(np.random.default_rng(seed).standard_normal(4 * n)) * np.sqrt(1 + 1e3 / (1 + offsets**2))
    assert not found(mc.scan(np.fft.irfft(modes)[:n], fs=1.0))


@pytest.mark.slow
def test_a_spectrum_with_nulls_gives_no_peaks_and_hides_none():
    assert sum(mc.scan(running_mean(400, seed), fs=1.0).peaks[0].false_alarm < 0.05 for seed in range(100, 110)) <= 2
    (peak,) = found(mc.scan(running_mean(400, 0) + 0.15 * wave(400, 0.19), fs=1.0))
    assert peak.frequency == approx(0.19, abs=5e-4)


@pytest.mark.slow
def test_a_long_smooth_spectrum_is_not_taken_for_a_rough_one():
    n = 200_000
    scan = mc.scan(np.random.default_rng(0).standard_normal(n), fs=1.0)
    assert np.quantile(scan.sigmas[100:-100] / np.sqrt(2 / n), [0.02, 0.98]) == approx([1, 1], abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("event", ["Outliers", "Steps"])
def test_an_event_is_noted_as_by_fit_and_cleaned_on_request(event):
    n, amplitude = 2000, 11 * np.sqrt(2 / 2000)
    y = amplitude * wave(n, 0.0123) + np.random.default_rng(1).standard_normal(n)
    y[700 : 701 if event == "Outliers" else None] += 300
    plain, clean = mc.scan(y, fs=1.0), mc.scan(y, fs=1.0, clean=True)
    told = [note for note in mc.fit(y, np.ones((n, 1)), fs=1.0).notes if note.startswith(event)]
    assert told and set(told) <= set(plain.notes)
    assert not found(plain)
    assert plain.upper_limits[np.abs(plain.frequencies - 0.0123) < 1 / n].max() > amplitude
    (peak,) = found(clean)
    assert (peak.amplitude, peak.snr) == (approx(amplitude, abs=3 * peak.sigma), approx(11, abs=3))
    assert clean.trusted and any(note.startswith(f"{event}, now") for note in clean.notes)


def test_a_strong_line_hides_no_outlier():
    y = 1e3 * wave(1000, 0.1234) + np.random.default_rng(2).standard_normal(1000)
    y[400] += 20
    assert any("at sample 400" in note for note in mc.scan(y, fs=1.0).notes)


@pytest.mark.parametrize(
    "how",
    [{"noise": "white"}, {"noise": lambda f: 2 + 0 * f}, {"estimator": "adam"}, {"estimator": "ols"}, {"exact": True}],
)
def test_a_line_is_found_with_any_noise_model_or_estimator(how):
    rng, n = np.random.default_rng(3), 1000
    y = np.where(rng.random(n) < 0.1, np.nan, wave(n, 0.1234) + rng.standard_normal(n))
    scan = mc.scan(y, fs=1.0, **how)
    (peak,) = found(scan)
    assert scan.trusted
    assert (peak.amplitude, peak.sigma) == (approx(1, abs=0.15), approx(np.sqrt(2 / 900), rel=0.15))


def test_a_given_noise_shows_a_slow_line_and_a_wrong_one_is_doubted():
    rng, n = np.random.default_rng(0), 2000
    (peak,) = found(mc.scan(0.5 * wave(n, 3.3 / n) + rng.standard_normal(n), fs=1.0, noise="white"))
    assert peak.frequency * n == approx(3.3, abs=0.15)
    assert not mc.scan(running_mean(n, 0), fs=1.0, noise="white").trusted


@pytest.mark.parametrize("how", [{}, {"noise": "white"}, {"estimator": "ols"}])
def test_stated_errors_weight_the_samples(how):
    rng, n = np.random.default_rng(4), 1000
    sigma = np.exp(rng.normal(0, 1, n))
    scan = mc.scan(0.3 * wave(n, 0.1234) + sigma * rng.standard_normal(n), fs=1.0, sigma=sigma, **how)
    (peak,) = found(scan)
    best = np.sqrt(2 / np.sum(sigma**-2))
    assert (peak.amplitude, peak.sigma) == (approx(0.3, abs=3 * best), approx(best, rel=0.2))
    assert np.median(scan.sigmas) == approx(best, rel=0.2)


@pytest.mark.parametrize("fs", [None, 86400.0])
def test_lines_keep_their_amplitude_and_phase_at_jittered_times(fs):
    rng, n, unit = np.random.default_rng(5), 1500, fs or 1.0
    t = 7 + np.arange(n) + rng.uniform(-0.2, 0.2, n)
    y = 50 * np.cos(2 * np.pi * 0.4 * (t - t[0]) - 1) + 0.3 * np.cos(2 * np.pi * 0.45 * (t - t[0]))
    scan = mc.scan(y + rng.standard_normal(n), fs=fs, times=t)
    strong, weak = found(scan)
    assert (strong.amplitude, weak.amplitude) == (approx(50, abs=0.12), approx(0.3, abs=0.12))
    assert strong.sigma == approx(np.sqrt(2 / n), rel=0.15)
    at_the_line = scan.values[np.argmin(np.abs(scan.frequencies / unit - 0.4))]
    assert at_the_line == approx(50 * np.array([np.cos(1), np.sin(1)]), abs=0.3)


def test_the_command_finds_the_line_in_a_table_with_jittered_times(call, shared):
    peaks = json.loads(call("scan", shared / "inputs" / "jitter.csv", "--y", "y", "--time", "t", "--json").out)["peaks"]
    (peak,) = (peak for peak in peaks if peak["false_alarm"] < 0.01)
    assert (peak["frequency"], peak["amplitude"]) == (approx(0.4, abs=1e-5), approx(1, abs=3 * peak["sigma"]))


def test_the_command_takes_the_flags_of_fit_and_its_files_load_unless_damaged(call, tmp_path):
    y = 0.5 * wave(600, 0.21) + np.random.default_rng(6).standard_normal(600)
    y[77] += 200
    np.savetxt(file := tmp_path / "y.csv", np.column_stack([y, 1 + 0 * y]), delimiter=",", header="y,s", comments="")
    flags = ("--y", "y", "--fs", "1", "--sigma", "s", "--clean")
    assert "Outliers, now masked" in call("scan", file, *flags, "--noise", "white", "--out", tmp_path).err
    stages = []
    loaded = mc.load_scan(tmp_path)
    scan = mc.scan(y, fs=1.0, sigma=1.0, clean=True, noise="white", progress=lambda stage, *_: stages.append(stage))
    assert loaded.values == approx(scan.values, abs=1e-5)
    assert loaded.peaks[0].frequency == approx(0.21, abs=3e-4)
    assert "Fitting the lines" in stages
    table = (tmp_path / "scan.csv").read_text()
    for damaged in (table[: len(table) // 2], table.replace(",", ";"), "", "\n".join(table.splitlines()[:2])):
        (tmp_path / "scan.csv").write_text(damaged)
        with pytest.raises(mc.InputError, match="scan again"):
            mc.load_scan(tmp_path)


@pytest.mark.slow
def test_peaks_in_grace_data_lie_at_multiples_of_the_orbital_frequency(shared):
    peaks = found(mc.scan(np.load(shared / "data" / "series" / "grace_fo_20200702.npy"), fs=0.5))
    multiples = np.array([peak.frequency for peak in peaks]) / 0.176304e-3
    assert len(peaks) >= 6
    assert np.count_nonzero(np.abs(multiples - np.rint(multiples)) > 0.07) <= 1
