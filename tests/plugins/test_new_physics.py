import json

import numpy as np
import pytest
from attrs import evolve
from scipy import integrate, stats
from support import approx

import microscope_core as mc
from microscope_core.io.stored.results import save_result
from microscope_core.testing import checks
from microscope_new_physics.annual import Annual
from microscope_new_physics.bounds import one_sided_bounds
from microscope_new_physics.earth import RADIUS, effective_charge, quadrature_shells
from microscope_new_physics.forces import coupling_limits
from microscope_new_physics.matter import CORE, MANTLE, specific_charge

PUBLISHED = (-1.5e-15, 2.75e-15)


def test_the_bounds_and_couplings_match_fayets_published_values():
    assert [f"{bound:.1e}" for bound in one_sided_bounds(*PUBLISHED)] == ["4.5e-15", "6.5e-15"]
    assert [f"{coupling_limits(*PUBLISHED, spin=spin):.1e}" for spin in (1, 0)] == ["1.1e-25", "1.3e-25"]
    limits = coupling_limits(*PUBLISHED, [0, 1e-13, 1e-12])
    assert limits[1:] / limits[0] == approx([1.9, 34], rel=0.03)


def test_baryon_number_has_a_smaller_charge_difference_of_the_opposite_sign():
    vector, scalar = (coupling_limits(*PUBLISHED, charge="b", spin=spin) for spin in (1, 0))
    assert vector / scalar == approx(np.sqrt(6.47 / 4.49), rel=2e-3)
    assert scalar / coupling_limits(*PUBLISHED) == approx(np.sqrt(0.05624 * 0.513 / 0.000799), rel=0.01)


@pytest.mark.parametrize("delta", [-50.0, -1.0, 0.0, 3.0])
def test_the_bound_holds_95_per_cent_of_the_truncated_gaussian(delta):
    assert stats.truncnorm(-delta, np.inf, delta).cdf(one_sided_bounds(delta, 1.0)[0]) == approx(0.95)


def test_the_earth_model_has_the_known_mass_and_moment_of_inertia():
    radii, masses = quadrature_shells()
    assert masses.sum() == approx(5.972e24, rel=1e-3)
    assert 2 / 3 * masses @ radii**2 / (masses.sum() * RADIUS**2) == approx(0.3307, rel=1e-3)


def test_the_form_factor_matches_a_direct_integral_over_the_shells():
    (radii, masses), k, r = quadrature_shells(), 1e-6, 7.081e6
    charges = np.where(radii < 3480e3, specific_charge(CORE, "B-L"), specific_charge(MANTLE, "B-L"))

    def pull(cosine):
        apart = np.sqrt(r**2 + radii**2 - 2 * r * radii * cosine)
        return (charges * masses) @ ((1 + k * apart) * np.exp(-k * apart) * (r - radii * cosine) / apart**3) / 2

    assert effective_charge("B-L", k, r) == approx(r**2 * integrate.quad(pull, -1, 1)[0] / masses.sum())


def test_the_command_gives_limits_from_figures_or_a_run_and_refuses_bad_input(call, result, tmp_path):
    typed = json.loads(
        call("limits", "--delta", "-1.5e-15", "--sigma", "2.3e-15", "--systematic", "1.5e-15", "--json").out
    )
    assert typed["sigma"] == approx(2.746e-15, rel=1e-3)
    assert typed["couplings"][0]["spin_1"] == approx(1.07e-25, rel=0.01)
    delta = evolve(result.parameters["delta_x"], value=0.0, sigma=3e-15, systematic=4e-15)
    save_result(evolve(result, parameters={**result.parameters, "delta_x": delta}), tmp_path)
    printed = call("limits", tmp_path, "--mass", "1", "--json", "--plot", tmp_path / "limits.svg")
    assert json.loads(printed.out)["bounds"]["positive"] == approx(1.96 * 5e-15, rel=1e-3)
    assert json.loads(printed.out)["couplings"][0]["spin_0"] is None
    assert (tmp_path / "limits.svg").is_file()
    assert "no detection" in call("limits", "--delta", "1", "--sigma", "0.1").err
    for wrong in (
        [],
        ["--delta", "1"],
        [tmp_path, "--sigma", "1"],
        [tmp_path, "--charge", "L"],
        [tmp_path, "--mass", "-1"],
    ):
        assert "Error" in call("limits", *wrong, status=2).err
    save_result(evolve(result, converged=False), tmp_path)
    assert "did not converge" in call("limits", tmp_path, status=1).err


def test_the_reference_unit_limits_nothing():
    with pytest.raises(mc.InputError, match="one material"):
        coupling_limits(*PUBLISHED, unit="SUREF")


def test_the_annual_signal_is_installed_and_passes_the_plugin_checks(call):
    assert {check.verdict()[0] for check in checks(Annual())} == {"passed"}
    assert "annual" in call("plugins").out
