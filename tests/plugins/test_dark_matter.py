import json
from pathlib import Path

import numpy as np
import pytest
from attrs import evolve
from scipy import stats
from support import approx, known

import microscope_core as mc
from microscope_core.data.scan import SkyPower
from microscope_core.io.stored.scans import scan_document, write_scan_table
from microscope_new_physics.dark_matter import dark_matter_limits

# For 0.4 GeV/cm³ and B − L, in m/s².
PULL = 1.21e12 * 0.05624


def scan_of(chi2, strengths, spread=0.0, **changes):
    """Of independent squares with these informations."""
    ones, strengths = np.ones(len(chi2)), np.asarray(strengths)
    sky = SkyPower(
        chi2=np.asarray(chi2),
        dof=np.full(len(chi2), len(strengths)),
        information=strengths.sum() * ones,
        modes=strengths.sum() ** 2 / np.sum(strengths**2) * ones,
        spread=spread * ones,
        coherence=1e6,
        sessions=("SUEP",),
        instrument_lines=(),
    )
    arrays = dict.fromkeys(("amplitudes", "upper_limits", "false_alarm"), ones)
    six = np.ones((len(chi2), 6))
    return mc.Scan(frequencies=0.01 * ones, values=six, sigmas=six, **arrays, peaks=(), sky=evolve(sky, **changes))


def test_the_limit_matches_the_formula_and_scales_with_density_charge_and_phase_spread():
    scan = scan_of([9.0], [1e28] * 4)
    (mass,), (limit,) = dark_matter_limits(scan)
    assert mass == approx(4.1357e-17, rel=1e-4)
    assert limit == approx(np.sqrt(6 * (9 / stats.chi2.ppf(0.05, 4) - 1) / 1e28) / PULL, rel=5e-3)
    assert dark_matter_limits(scan, density=0.1)[1] == approx(2 * limit)
    assert dark_matter_limits(scan, charge="B")[1] == approx(limit * 0.05624 / 0.000799, rel=0.01)
    assert dark_matter_limits(scan_of([9.0], [1e28] * 4, spread=1e8 / np.sqrt(12)))[1] == approx(1.29 * limit, rel=0.02)


@pytest.mark.parametrize("strengths", [[1] * 2, [1] * 4, [1, 1, 1, 1, 0.2, 0.2], [1] * 8 + [0.1] * 24])
@pytest.mark.parametrize("size", [10, 1e4])
def test_the_limit_covers_a_random_field_at_its_confidence(strengths, size):
    squares = np.random.default_rng(0).standard_normal((20_000, len(strengths))) ** 2
    chi2 = squares @ (1 + size * np.array(strengths))
    assert 0.945 < np.mean(dark_matter_limits(scan_of(chi2, strengths))[1] > np.sqrt(6 * size) / PULL) < 0.985


def test_unusable_scans_and_options_give_an_infinite_limit_or_an_error():
    scan = scan_of([9.0], [1e28] * 4)
    assert np.isinf(dark_matter_limits(scan_of([0.0], [1.0], dof=np.zeros(1, int)))[1]).all()
    with pytest.raises(mc.AnalysisError, match=r"not trusted.*A cause"):
        dark_matter_limits(evolve(scan, doubts=("A cause.",)))
    with pytest.raises(mc.InputError, match="one material"):
        dark_matter_limits(scan_of([9.0], [1.0], sessions=("Session_1_SUREF",)))
    for wrong in ({"density": 0}, {"density": np.nan}, {"confidence": 0.5}):
        with pytest.raises(mc.InputError, match="give"):
            dark_matter_limits(scan, **wrong)


@pytest.mark.slow
def test_the_command_reports_and_plots_a_sky_scan_and_refuses_bad_input(call, tmp_path):
    def save(scan):
        write_scan_table(scan, tmp_path / "scan.csv")
        (tmp_path / "scan.json").write_text(json.dumps(scan_document(scan, {})))

    signal = {"kind": "sky", "amplitude": 2e-12, "frequency": 0.0413, "direction": (1.0, 2.0, 2.0)}
    simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}], signals=[signal])
    scan = mc.scan_campaign(simulation.sessions, "sky", priors=known(simulation.truth), highest=0.05)
    save(scan)
    printed = call("limits", tmp_path, "--plot", tmp_path / "limits.png")
    assert "unexplained" in printed.out and "only 2 of the 3 directions" in printed.err
    assert (tmp_path / "limits.png").stat().st_size > 1e4
    usual, thin = (
        json.loads(call("limits", tmp_path / "scan.json", "--mass", "1.708e-16", "--json", *more).out)
        for more in ((), ("--density", "0.1"))
    )
    (band,) = usual["bands"]
    assert 1 < band["weakest"] * PULL / 2e-12 < 5
    assert thin["bands"][0]["weakest"] == approx(2 * band["weakest"])
    assert "f_EP" in {line["line"] for line in usual["instrument_lines"]}
    assert "the scan covers" in call("limits", tmp_path, "--mass", "1", status=2).err
    assert "is for dark matter" in call("limits", "--delta", "0", "--sigma", "1", "--density", "1", status=2).err
    save(evolve(scan, doubts=("A cause.",)))
    assert "not trusted" in call("limits", tmp_path, status=1).err


def test_a_released_scan_of_another_signal_opens_but_gives_no_limits(call):
    folder = Path(__file__).parents[1] / "release" / "samples" / "4cbaa16"
    scan = mc.load_scan(folder)
    assert scan.trusted and scan.values.shape == (90, 2)
    assert scan.peaks[0].snr == approx(24.2979, rel=1e-5)
    assert "--signal sky" in call("limits", folder / "scan.json", status=2).err


def test_a_line_lies_above_its_mass_by_the_halos_mean_kinetic_energy():
    scan = scan_of([9.0], [1.0])
    velocities = np.random.default_rng(0).normal([232e3, 0, 0], 220e3 / np.sqrt(2), (100_000, 3)) / 299_792_458
    (mass,), _ = dark_matter_limits(scan)
    assert 4.135667696923859e-15 * scan.frequencies[0] / mass - 1 == approx(np.mean(velocities**2) * 3 / 2, rel=0.01)
