import json

import numpy as np
import pytest
from scipy import stats
from support import FS, approx, circulant_covariance, coloured, dense_gls, gappy, red_psd, sinusoid

import microscope_core as mc
from microscope_core.numerics.nufft import Transform
from microscope_core.series.scan.statistics import Amplitudes, Trials, upper_limits


def test_the_transform_agrees_with_a_plain_sum():
    rng = np.random.default_rng(0)
    rows, cycles = rng.standard_normal((2, 301)), np.r_[rng.uniform(-1, 1, 50), 0, 0.5]
    transform = Transform(rows, origin=120)

    def plain(cycles):
        return rows @ np.exp(-2j * np.pi * np.outer(np.arange(301) - 120, cycles))

    assert np.abs(transform.at(cycles) - plain(cycles)).max() < 1e-5
    assert np.abs(transform.on_grid(400) - plain(np.arange(201) / 400)).max() < 1e-9


@pytest.mark.parametrize("count", [1, 3])
def test_complex_equations_give_real_least_squares(count):
    rng = np.random.default_rng(count)
    templates = rng.standard_normal((count, 40)) * np.exp(-0.3j * np.arange(40))
    y, real = rng.standard_normal(40), np.vstack([templates.real, -templates.imag])
    products = (templates @ y, templates.conj() @ templates.T, templates @ templates.T)
    solved = Amplitudes.of(*(part[..., None] for part in products), np.zeros(1))
    assert solved.values[0] == approx(np.linalg.lstsq(real.T, y)[0])
    assert solved.sigmas[0] == approx(np.sqrt(np.diag(np.linalg.inv(real @ real.T))))


@pytest.mark.slow
@pytest.mark.parametrize("nights", [False, True])
def test_the_scan_agrees_with_dense_gls_in_the_true_spectrum(nights):
    rng, n = np.random.default_rng(1), 1500
    valid = np.arange(n) % 30 > 9 if nights else gappy(n, rng)
    design = np.column_stack([np.ones(n), sinusoid(n)])
    y = np.where(valid, coloured(red_psd, n, rng) + design @ [3, 1, -1], np.nan)
    whole, covariance = mc.scan(y, design, FS), circulant_covariance(red_psd, 4 * n, n)
    # With half the mask's frequency, that frequency itself, and the edge of a regressor.
    places = np.searchsorted(whole.frequencies, [0.03, FS / 60, FS / 30, 0.2112, 0.215, 0.5, 1.1, 1.9])
    listed = mc.scan(y, design, FS, whole.frequencies[places])
    for row, place in enumerate(places):
        columns = np.column_stack([sinusoid(n, whole.frequencies[place]), design])
        values, inverse = dense_gls(covariance, columns, y, valid)
        sigmas = np.sqrt(np.diag(inverse))[:2]
        for scan, index in ((whole, place), (listed, row)):
            assert np.abs((scan.values[index] - values[:2]) / sigmas).max() < 0.4
            assert scan.sigmas[index] == approx(sigmas, rel=0.25)


def test_a_strong_line_hides_no_weak_one_and_its_aliases_are_marked():
    rng, n = np.random.default_rng(2), 3000
    t, valid = np.arange(n), np.arange(n) % 24 > 7
    y = 1e4 * np.cos(2 * np.pi * 0.11113 * t - 1) + 0.4 * np.cos(2 * np.pi * 0.1132 * t) + rng.standard_normal(n)
    scan = mc.scan(np.where(valid, y, np.nan), None, 1.0)
    strong, weak, *others = (peak for peak in scan.peaks if peak.false_alarm < 0.01)
    assert abs(strong.frequency - 0.11113) < 4 * strong.frequency_sigma < 1e-8
    assert abs(strong.amplitude - 1e4) < 4 * strong.sigma
    assert strong.sigma == approx(np.sqrt(2 / valid.sum()), rel=0.15)
    assert (weak.frequency, weak.amplitude) == (approx(0.1132, abs=5e-5), approx(0.4, abs=0.12))
    assert strong.image_of is weak.image_of is None
    assert all(peak.image_of for peak in others)
    first_images = [peak for peak in others if abs(abs(peak.frequency - 0.11113) - 1 / 24) < 1e-4]
    assert [peak.image_of for peak in first_images] == [strong.frequency] * 2
    at_the_line = scan.values[np.argmin(np.abs(scan.frequencies - 0.11113))]
    assert at_the_line == approx(1e4 * np.array([np.cos(1), np.sin(1)]), abs=0.4)


def test_an_undetermined_amplitude_has_an_infinite_error():
    y = coloured(red_psd, 1000, np.random.default_rng(3))
    scan = mc.scan(y, np.column_stack([np.ones(1000), sinusoid(1000)]), FS, [0.21, FS / 2, 0.7])
    assert np.isinf(scan.sigmas).tolist() == [[True, True], [False, True], [False, False]]
    assert np.isinf(scan.upper_limits).tolist() == [True, True, False]
    assert scan.false_alarm[0] == 1


def test_the_unit_and_the_seed_do_not_matter():
    rng = np.random.default_rng(4)
    y = np.where(gappy(800, rng), coloured(red_psd, 800, rng), np.nan)
    plain, tiny, other = mc.scan(y), mc.scan(1e-15 * y), mc.scan(y, seed=1)
    assert 1e15 * tiny.sigmas == approx(plain.sigmas, rel=1e-3)
    assert np.abs((other.values - plain.values) / plain.sigmas).max() < 0.3


@pytest.mark.parametrize("frequencies", [[0], [2.1], [np.nan], [], [[0.1]], "fast"])
def test_invalid_frequencies_are_refused(frequencies):
    with pytest.raises(mc.InputError, match="frequencies"):
        mc.scan(np.random.default_rng(0).standard_normal(200), None, FS, frequencies)


@pytest.mark.parametrize("dof", [2, 6])
def test_upper_limits_have_95_percent_coverage_and_one_trials_false_alarm_is_its_p_value(dof):
    chi2, degrees = stats.ncx2.rvs(dof, 3.0**2, size=20_000, random_state=0), np.full(20_000, dof)
    assert np.mean(upper_limits(chi2, degrees, np.full(20_000, 4.0)) > 1.5) == approx(0.95, abs=0.006)
    assert Trials(1, 0.0).false_alarm(chi2, degrees) == approx(stats.chi2.sf(chi2, dof))


@pytest.mark.slow
def test_the_command_finds_a_period_writes_its_files_and_obeys_the_frequency_flags(call, tmp_path):
    rng, days = np.random.default_rng(5), np.arange(600)
    level = np.where(days % 50 == 7, -9999, 5 + np.sin(2 * np.pi * days / 14.77) + rng.standard_normal(600))
    rows = (f"{np.datetime64('2001-01-01') + day},{value:.3f}" for day, value in zip(days, level, strict=True))
    (file := tmp_path / "sea.csv").write_text("\n".join(["date,level", *rows]))
    flags = ("--y", "level", "--time", "date")
    assert " d " in call("scan", file, *flags, "--out", tmp_path).out
    document = json.loads((tmp_path / "scan.json").read_text())
    assert 1 / document["peaks"][0]["frequency"] == approx(14.77 * 86400, rel=2e-3)
    table = np.genfromtxt(tmp_path / "scan.csv", delimiter=",", names=True, skip_header=1)
    assert table["amplitude"].max() == approx(document["peaks"][0]["amplitude"])
    assert (tmp_path / "scan.png").stat().st_size > 1e4
    narrow = json.loads(call("scan", file, *flags, "--lowest", "1/10d", "--highest", "1/5d", "--json").out)
    assert narrow["peaks"][0]["false_alarm"] > 0.01
    assert json.loads(call("scan", file, *flags, "--frequency", "1/14.77d", "--json").out)["frequencies"]["count"] == 1
    assert "is for a campaign" in call("scan", file, *flags, "--signal", "sky", status=2).err
    assert "No frequency lies" in call("scan", file, *flags, "--lowest", "1", status=2).err


@pytest.mark.slow
def test_the_main_tides_are_found_in_honolulu_sea_level(shared):
    folder = shared / "data" / "series"
    tides = np.genfromtxt(folder / "honolulu_2010_utide_fit.csv", delimiter=",", names=True, dtype=None)
    level = np.loadtxt(folder / "honolulu_2010_hourly.asc")[:, 1]
    first = mc.scan(level, np.ones((len(level), 1)), fs=1.0).peaks[:10]
    nearest = {str(tides["name"][np.argmin(np.abs(tides["frequency_cph"] - peak.frequency))]): peak for peak in first}
    assert {"M2", "K1", "O1", "S2", "P1", "N2"} <= nearest.keys()
    assert nearest["M2"].amplitude == approx(tides["amplitude_mm"][0], rel=0.03)


@pytest.mark.slow
def test_false_alarms_and_upper_limits_have_their_nominal_rates_over_200_series():
    alarms, blind, covered, n = [], [], [], 1000
    for seed in range(200):
        rng = np.random.default_rng(seed)
        y = np.where(gappy(n, rng), coloured(red_psd, n, rng), np.nan)
        calm = mc.scan(y)
        alarms.append(calm.false_alarm.min() < 0.05)
        # The control takes the noise to be white.
        blind.append(Trials(2 * n, n / 2).false_alarm(calm.amplitudes**2 * n / 2 / np.nanvar(y)).min() < 0.05)
        place = rng.integers(40, len(calm.frequencies) - 5)
        frequency, amplitude = calm.frequencies[place], 3 * calm.sigmas[place].mean()
        found = mc.scan(y + amplitude * sinusoid(n, frequency)[:, seed % 2], None, FS, [frequency])
        covered.append(found.upper_limits[0] > amplitude)
    assert 0.01 <= np.mean(alarms) <= 0.1 < 0.9 < np.mean(blind)
    assert 0.9 <= np.mean(covered) <= 0.99
