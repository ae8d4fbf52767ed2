"""The systematic budget, the null tests, and an injected violation."""

import json
import re

import numpy as np
import pytest
from attrs import evolve, frozen
from support import FAST, QUIET, approx, codes, known, rms, small_campaign

import microscope_core as mc
from microscope_core.builtin.adam import Adam
from microscope_core.report.pages import write_run_report


@pytest.fixture(scope="module")
def science():
    return small_campaign(purposes=(), science=4, orbits=1.5)


@pytest.fixture
def run(science):
    def altered(added=lambda session, index: 0, sessions=science.sessions, **settings):
        sessions = [
            evolve(one, channels=one.channels | {"half_difference": one["half_difference"] + added(one, index) / 2})
            for index, one in enumerate(sessions)
        ]
        return mc.run(sessions, **FAST | settings, priors=known(science.truth))

    return altered


def failed(result):
    return {test.name for test in result.null_tests if not test.passed}


@pytest.mark.slow
def test_declared_lines_add_in_quadrature_and_the_common_ones_do_not_average_down(run, tmp_path):
    declared = [
        {"name": "magnetic <b>", "delta": 3e-16},
        {"name": "random", "acceleration": 8e-16 * 7.93, "common": False},
        {"name": "one session", "delta": 4e-16, "sessions": [4]},
        {"name": "radiation"},
    ]
    plain, result = run(), run(systematics=declared, out=tmp_path)
    sizes = {line.name: line.size for line in result.systematics}
    assert [sizes[line["name"]] for line in declared] == [
        approx(3e-16),
        approx(4e-16, rel=0.05),
        approx(1e-16, rel=0.3),
        None,
    ]
    assert result.parameters["delta_x"].sigma == plain.parameters["delta_x"].sigma
    assert result.parameters["delta_x"].systematic == approx(np.linalg.norm([size or 0 for size in sizes.values()]))
    assert plain.parameters["delta_x"].systematic == 0 and not failed(plain)
    assert json.loads((tmp_path / "result.json").read_text())["parameters"]["delta_x"]["systematic"] > 5e-16
    assert mc.load_result(tmp_path) == result
    page = write_run_report(result, tmp_path).read_text(encoding="utf-8")
    assert " stat ± " in page and "magnetic &lt;b&gt;" in page and "radiation; " in page
    assert page.count('data-figure="null_test"') == len(result.null_tests) == 7


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ({"delta": 1, "acceleration": 1}, "Give one"),
        ({"delta": -1}, "zero or positive"),
        ({"sessions": [7]}, "matches no"),
    ],
)
def test_an_invalid_declared_systematic_is_an_error(run, line, message):
    with pytest.raises(mc.InputError, match=message):
        run(systematics=[{"name": "x"} | line])


@pytest.mark.slow
def test_a_third_partys_term_adds_its_own_line_to_the_budget(run):
    @frozen
    class Magnetism:
        role, parameters, channels = "instrument", (), ()

        def value(self, session, values):
            return np.zeros(len(session))

        def partials(self, session, values):
            return {}

        def systematics(self, session, values):
            return [mc.Systematic("field", delta=2e-16, method="a model")]

    assert run(signals=[Magnetism()]).parameters["delta_x"].systematic == approx(2e-16)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.5, 2])
def test_a_wrong_error_bar_fails_the_neighbours_test(run, factor):
    class Misquoting:
        handles_gaps = False

        def fit(self, problem, rng):
            fit = Adam().fit(problem, rng)
            return evolve(fit, covariance=factor**2 * fit.covariance)

    result = run(estimator=Misquoting())
    assert result.null_tests[0].name == "neighbours" and not result.null_tests[0].passed
    assert float(result.null_tests[0].finding.split(" by ")[1].split()[0]) == approx(1 / factor, rel=0.12)
    assert "null-test" in codes(result)


@pytest.mark.slow
def test_a_signal_that_stops_half_way_fails_the_halves_test(run):
    assert failed(run(lambda s, _: 1.5e-14 * s["gravity"][0] * np.clip(5 - 10 * s.times / s.times[-1], -1, 1) / 2)) >= {
        "halves"
    }


@pytest.mark.slow
def test_a_delta_that_grows_with_the_date_fails_the_date_test(run):
    assert failed(run(lambda session, index: 6e-15 * index * session["gravity"][0])) == {"date"}


@pytest.mark.slow
def test_a_delta_that_follows_the_masked_fraction_and_the_spin_rate_fails_both_trend_tests(run):
    sessions = mc.simulate(
        "demo",
        disturbances=QUIET,
        sessions=[{"purpose": "ep", "orbits": 1.5, "spin": spin} for spin in (17.5, 4.5, 4.5, 17.5)],
        instrument={"k2c": 0},
    ).sessions
    sessions = [
        evolve(one, valid=one.valid & (abs(one.times - 4000) > 300 * (i in (1, 2)))) for i, one in enumerate(sessions)
    ]
    result = run(
        lambda session, i: 4e-14 * (i in (1, 2)) * session["gravity"][0], sessions, estimator="mecm", gapfill=None
    )
    assert failed(result) == {"masked-share", "spin-rate"}


@pytest.mark.slow
def test_faint_glitches_are_named_when_the_search_is_off_and_budgeted_when_it_is_on():
    troubles = {"faint_glitches": 40, "faint_modulation": 1, "faint_size": 2e-10}
    simulation = small_campaign(
        purposes=(), science=1, orbits=4, disturbances=QUIET | {"noise": "flight"}, troubles=troubles
    )
    off, on = (
        mc.run(simulation.sessions, priors=known(simulation.truth), clean={"glitches": g}) for g in (False, True)
    )
    assert failed(off) >= {"glitch-modulation"} and not failed(on)
    assert any(alert.code == "null-test" and "Glitches" in alert.message for alert in off.warnings)
    for result in (off, on):
        delta = result.parameters["delta_x"]
        assert delta.systematic > 0 and abs(delta.value - 1e-14) < 3 * np.hypot(delta.sigma, delta.systematic)
    assert abs(off.parameters["delta_x"].value - 1e-14) > 4 * off.parameters["delta_x"].sigma


@pytest.mark.slow
def test_the_drift_of_a_calibration_grows_with_the_time_to_it():
    def drift(wait):
        calibration = {"purpose": "a_d11", "orbits": 1}
        sessions = [calibration, {"purpose": "ep", "orbits": 1, "wait": wait}, calibration | {"wait": 100 - wait}]
        changes = {
            "disturbances": QUIET | {"drag_free_line": 1e-10},
            "instrument": {"k2c": 0},
            "ageing": {"a_d11": 1e-2},
        }
        simulation = mc.simulate("demo", sessions=sessions, **changes)
        result = mc.run(simulation.sessions, **FAST, priors=known(simulation.truth))
        delta = result.parameters["delta_x"]
        assert abs(delta.value - 1e-14) < 3 * np.hypot(delta.sigma, delta.systematic)
        return next(line.size for line in result.systematics if line.name == "calibration drift")

    assert drift(36) / drift(4) == approx(3, rel=0.5)


@pytest.mark.slow
def test_an_injected_violation_comes_back_and_is_flagged(campaign_folder, result, tmp_path, call):
    flags = ("--estimator", "adam", "--gapfill", "linear", "--no-mask", "--inject", "3e-14")
    printed = call("run", campaign_folder, "--out", tmp_path, *flags)
    faked, plain = mc.load_result(tmp_path), result.parameters["delta_x"]
    assert (faked.injection.without, faked.injection.recovered) == approx((plain.value, 3e-14), abs=0.05 * plain.sigma)
    assert faked.parameters["delta_x"].value == approx(plain.value + 3e-14, abs=0.05 * plain.sigma)
    assert faked.truth["delta_x"] == approx(4e-14)
    assert "Injected δ = 3e-14" in printed.out and "fake violation" in printed.err


@pytest.mark.slow
def test_on_calm_data_the_null_tests_p_values_are_uniform():
    from scipy.special import ndtri

    chances = []
    for seed in range(30):
        simulation = small_campaign(
            seed, (), 1, orbits=2, disturbances={"noise": "flight", "jitter": 0, "glitches": 40}
        )
        result = mc.run(simulation.sessions, priors=known(simulation.truth))
        chances.append([test.p_value for test in result.null_tests])
    neighbours, threshold, modulation, power, twin, halves = np.transpose(chances)
    assert np.count_nonzero(np.min(chances, axis=1) < 1e-3) <= 1
    assert rms(ndtri(neighbours / 2)) < 1.3 and np.mean(threshold < 0.1) < 0.25
    assert all(0.7 < rms(ndtri(chance / 2)) < 1.35 for chance in (modulation, power, twin, halves))


def test_a_correction_is_the_change_of_delta_that_leaving_its_term_out_makes():
    simulation = small_campaign(purposes=(), science=1)
    priors = known(simulation.truth)
    corrected = mc.run(simulation.sessions, priors=priors, **FAST)
    without = {name: prior for name, prior in priors.items() if not name.startswith("a_d")}
    uncorrected = mc.run(simulation.sessions, priors=without, **FAST).parameters["delta_x"]
    change = corrected.parameters["delta_x"].value - uncorrected.value
    assert abs(change) > uncorrected.sigma
    assert corrected.corrections["common_mode"] == approx(change, abs=0.2 * uncorrected.sigma)
    assert "equivalence" not in corrected.corrections


@pytest.mark.slow
def test_a_source_that_was_not_seen_has_a_bound_and_an_unknown_one_a_remedy_that_works():
    simulation = small_campaign(purposes=("a_d11", "a_d11", "a_d12"), science=1)
    settings = {"priors": known(simulation.truth, but=("delta_x", "k2c")), **FAST}
    lines = {line.name: line for line in mc.run(simulation.sessions, **settings).systematics}
    assert lines["calibration drift"].size == 0 < lines["calibration drift"].upper_bound
    unknown = [line for line in lines.values() if line.size is None]
    names = [re.search('declare the size of "(.+)"', line.remedy)[1] for line in unknown]
    assert {"drift", "uncalibrated k2c"} <= set(names)
    settled = mc.run(simulation.sessions, systematics=[mc.Systematic(name, delta=1e-16) for name in names], **settings)
    assert "INCOMPLETE" not in repr(settled)
    assert settled.parameters["delta_x"].systematic >= 1e-16 * len(names) ** 0.5 * 0.999


def test_two_segments_get_one_test_of_their_difference_and_each_has_its_dates():
    sessions = [{"purpose": "ep", "orbits": 1, "spin": spin} for spin in (17.5, 4.5)]
    simulation = mc.simulate("paper", sessions=sessions, start="2017-03-04T05:06:07")
    result = mc.run(simulation.sessions, priors=known(simulation.truth), **FAST)
    assert [test.name for test in result.null_tests if test.name in ("date", "spin-rate", "masked-share")] == ["date"]
    assert result.sessions[0].dates[0] == "2017-03-04T05:06:07" and result.sessions[0].dates[1].startswith(
        "2017-03-04T06"
    )


def test_a_precise_calibration_that_a_simulation_shows_wrong_is_shown_so(result):
    estimate = evolve(result.parameters["a_d11"], required=1.0, meets_required=True)
    wrong = evolve(
        result, parameters={"a_d11": estimate}, headline=None, truth={"a_d11": estimate.value + 7 * estimate.sigma}
    )
    assert "σ met, but 7σ off" in wrong._repr_html_()
