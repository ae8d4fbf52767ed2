"""The forecast against closed forms, dense generalised least squares and simulated runs."""

import json

import attrs
import numpy as np
import pytest
from support import approx, circulant_covariance

import microscope_core as mc
from benchmarks.forecast import ratios_to_run
from microscope_core.environment.instrument_noise import SPECTRA
from microscope_core.environment.orbit import ORBITAL_FREQUENCY
from microscope_core.forecasting import gap_loss
from microscope_core.numerics.gaps import GapSolver
from microscope_core.numerics.precision import Circulant

EP = {"purpose": "ep", "orbits": 4}


@attrs.frozen
class Magnetic:
    role = "instrument"
    parameters = (mc.Parameter("coupling", "m/s²/T"),)
    channels = ("field",)

    def value(self, session, values):
        return values["coupling"] * session["field"]

    def partials(self, session, values):
        return {"coupling": session["field"]}


@attrs.frozen
class Coil:
    amplitude: float = 1e-3
    parameters = {"coupling": 1e-11}  # noqa: RUF012

    @property
    def manoeuvre(self):
        return mc.Manoeuvre("CAL_coil_01", 0.5, drive={"field": mc.Oscillation((1, 0, 0), self.amplitude, 8e-3)})

    def recognises(self, name):
        return "_CAL_coil_" in name

    def plan(self, session):
        if np.ptp(session["field"]) < 1e-3:
            raise mc.InputError("The coil is off.")
        return mc.Plan({"f_coil": 8e-3})


def magnetic_forecast(coil, **more):
    field = {"field": {"lines": [{"amplitude": 1e-4, "frequency": "f_EP"}]}}
    sessions = [{"purpose": "Coil"}, EP]
    return mc.forecast("paper", sessions=sessions, channels=field, terms=[Magnetic()], calibrations=[coil], **more)


def test_without_gaps_the_error_is_that_of_a_sinusoid_in_the_noise_at_its_frequency(monkeypatch):
    monkeypatch.setattr("microscope_core.forecasting.information.information_fraction", lambda *_: 1.0)
    expected = mc.forecast("paper", sessions=[EP], disturbances={"noise": "flight"})
    density = SPECTRA["flight"](np.array(18.5 * ORBITAL_FREQUENCY))
    assert expected.parameters["delta_x"].sigma == approx(np.sqrt(density * ORBITAL_FREQUENCY / 4) / 7.93, rel=0.02)
    assert [row.sigma * np.sqrt(row.value) for row in expected.by_duration] == approx(
        [2 * expected.budget["noise"]] * 6
    )
    assert [row.sigma for row in expected.by_spin] == sorted((row.sigma for row in expected.by_spin), reverse=True)


def test_the_information_that_gaps_leave_is_that_of_dense_least_squares():
    size, cycles = 1024, 5
    frequencies = np.fft.rfftfreq(size, 1 / 4)[1:]
    spectrum = mc.Spectrum(frequencies, 1e24 * SPECTRA["flight"](frequencies))
    valid = np.arange(size) % 300 > 40
    precision = Circulant.of(spectrum, 4.0, size)
    covariance = circulant_covariance(lambda f: 1 / (2 * precision.weight), size, size)
    phase = 2 * np.pi * cycles * np.arange(size) / size
    rows = np.array([np.cos(phase), np.sin(phase)])
    complete = np.trace(rows @ np.linalg.solve(covariance, rows.T))
    gappy = np.trace(rows[:, valid] @ np.linalg.solve(covariance[np.ix_(valid, valid)], rows[:, valid].T))
    assert gap_loss._fraction_at(GapSolver(precision, valid), cycles) == approx(gappy / complete, rel=0.01)
    assert gappy / complete < 0.95 * valid.mean()


@pytest.mark.slow
def test_the_orbits_needed_reach_the_target():
    expected = mc.forecast("paper", 5e-16, sessions=[EP])
    longer = mc.forecast("paper", sessions=[{"purpose": "ep", "orbits": expected.orbits_needed}])
    assert longer.parameters["delta_x"].sigma == approx(5e-16, rel=0.02)


@pytest.mark.slow
def test_the_precision_needed_counts_what_a_parameter_does_to_other_calibrations():
    """a_c12 hardly enters an EP session, but it spoils offcentring_y, which does."""
    sessions = [{"purpose": "offcentring_y", "orbits": 1}, {"purpose": "ep", "orbits": 2}]
    needed = mc.forecast("paper", 1e-15, sessions=sessions).precision_needed["a_c12"]
    alone = mc.forecast("paper", 1e-15, sessions=sessions[1:]).precision_needed["a_c12"]
    assert needed < 0.1 * alone
    simulation = mc.simulate("paper", sessions=sessions, instrument={"a_d": [0, 0, 0], "k2d": 0})
    error = 1e-3
    right, wrong = (
        mc.run(simulation.sessions, priors={"a_c12": {"value": simulation.truth["a_c12"] + shift, "sigma": 0}})
        for shift in (0, error)
    )
    moved = abs(wrong.parameters["delta_x"].value - right.parameters["delta_x"].value)
    assert moved == approx(1e-16 * error / needed, rel=0.2)


def test_a_third_partys_calibration_has_its_share_and_can_put_a_target_out_of_reach():
    expected = magnetic_forecast(Coil(), target=1e-16)
    coupling = expected.parameters["coupling"]
    assert (coupling.unit, coupling.required) == ("m/s²/T", 1e-11)
    assert expected.budget["coupling"] == approx(coupling.sigma * 1e-4 / 7.93, rel=0.03)
    assert expected.floor == approx(expected.budget["coupling"], rel=0.01)
    assert expected.precision_needed["coupling"] == approx(1e-17 * 7.93 / 1e-4, rel=0.03)
    assert expected.orbits_needed is None
    assert "No duration reaches" in expected.notes[0] and "coupling" in expected.notes[0]
    assert magnetic_forecast(Coil(), target=2 * expected.floor).orbits_needed > 0


def test_a_parameter_that_the_sessions_cannot_determine_is_named_with_the_reason():
    expected = magnetic_forecast(Coil(amplitude=0))
    assert "coupling" not in expected.parameters and "The coil is off" in expected.undetermined["coupling"]
    assert "No planned session" in expected.undetermined["a_d11"]
    assert "delta_x" in mc.forecast("paper", 1e-15, sessions=[{"purpose": "a_d11"}]).undetermined


def test_a_signal_is_forecast_only_if_the_dates_tell_it_from_delta():
    seasons = [EP | {"wait": 90}] * 4
    assert mc.forecast("paper", sessions=seasons, signals=["annual"]).parameters["annual_cos"].sigma < 2e-15
    assert "annual_sin" in mc.forecast("paper", sessions=[EP], signals=["annual"]).undetermined


@pytest.mark.parametrize(
    ("arguments", "message"), [({"target": 0}, "positive"), ({"disturbances": {"noise": "none"}}, "no noise")]
)
def test_a_forecast_that_has_no_meaning_is_refused(arguments, message):
    with pytest.raises(mc.InputError, match=message):
        mc.forecast("paper", **arguments)


@pytest.mark.slow
def test_the_command_prints_json(cli):
    printed = json.loads(cli("forecast", "paper", "--target", "1e-15", "--json").stdout)
    assert printed["format"] == 1 and printed["orbits_needed"] > 10
    assert printed["parameters"]["delta_x"]["sigma"] == approx(3.2e-15, rel=0.05)


@pytest.mark.slow
def test_a_run_gives_the_forecast_errors_and_they_need_the_gaps_counted():
    sessions = [{"purpose": "a_d11", "orbits": 3}, {"purpose": "thermal"}, {"purpose": "ep", "orbits": 6}]
    scenario = {"sessions": sessions, "troubles": {"probe_noise": 1e-4}}
    as_in_flight = {"glitches": 90}  # these mask a fifth of the samples
    simulation = mc.simulate("demo", 1, disturbances=as_in_flight, **scenario)
    expected = mc.forecast("demo", disturbances=as_in_flight, **scenario)
    result = mc.run(simulation.sessions, priors={name: {"value": value} for name, value in simulation.truth.items()})
    ratios = ratios_to_run(expected, result)
    assert ratios["delta_x"] == approx(1, abs=0.1) and "thermal_coupling_1" in ratios
    assert ratios == approx(dict.fromkeys(ratios, 1), abs=0.2)
    without_gaps = mc.forecast("demo", disturbances={"glitches": 0}, **scenario)
    assert ratios_to_run(without_gaps, result)["delta_x"] < 0.9
