"""Troubles that repeat, drift or freeze are dealt with; those that imitate δ are not trusted."""

import pytest
from attrs import evolve
from support import FAST, QUIET, known, small_campaign

import microscope_core as mc
from microscope_core.io.mission.writer import write_session


def flown(orbits=6, **troubles):
    flight = QUIET | {"noise": "flight"}
    simulation = small_campaign(purposes=(), science=1, orbits=orbits, disturbances=flight, troubles=troubles)
    return simulation.sessions[0], known(simulation.truth)


def run_with(change=None, **troubles):
    session, priors = flown(**troubles)
    return mc.run([with_difference(session, change) if change else session], priors=priors)


def with_difference(session, change):
    changed = change(session["half_difference"].copy(), session)
    return evolve(session, channels=session.channels | {"half_difference": changed})


@pytest.fixture(scope="module")
def calm():
    return run_with().parameters["delta_x"]


@pytest.mark.parametrize(
    "trouble",
    [
        {"eclipses": 1e-10},
        {"stray_line": 1e-11},
        {"drifting_line": 2e-11},
        {"warm_up": 2e-8},
        {"flips": 4},
        {"freezes": 1},
    ],
    ids=str,
)
@pytest.mark.slow
def test_delta_after_cleaning_matches_that_of_the_undisturbed_session(calm, trouble):
    result = run_with(**trouble)
    delta, (session,) = result.parameters["delta_x"], result.sessions
    assert result.trusted and (session.events or session.lines)
    assert abs(delta.value - calm.value) < calm.sigma and delta.sigma < 1.3 * calm.sigma


@pytest.mark.slow
@pytest.mark.parametrize(
    ("trouble", "test"), [({"swarm": 400}, "noise-power"), ({"mirrored_line": 1e-11}, "twin")], ids=str
)
def test_a_false_violation_is_not_trusted(calm, trouble, test):
    result = run_with(**trouble)
    assert not result.trusted and test in {one.name for one in result.null_tests if not one.passed}
    assert result.parameters["delta_x"].systematic > calm.sigma


@pytest.mark.slow
def test_a_mirror_sideband_counts_in_the_budget_even_if_its_null_test_passes(monkeypatch):
    monkeypatch.setattr("microscope_core.campaign.null_tests._FAILURE_P_VALUE", 0.0)
    result = run_with(mirrored_line=2e-11)
    assert all(one.passed for one in result.null_tests)
    assert {line.name: line.size for line in result.systematics}["twin"] > 3 * result.parameters["delta_x"].sigma


@pytest.mark.slow
def test_a_true_violation_is_recovered_and_trusted(calm):
    result = run_with(lambda half, session: half + 100 * calm.sigma * session["gravity"][0] / 2)
    assert result.trusted and abs(result.parameters["delta_x"].value - calm.value - 100 * calm.sigma) < 0.3 * calm.sigma


@pytest.mark.slow
def test_saturated_values_are_gaps(calm):
    def saturate(half, _):
        half[30_000:30_500] = half[90_000:90_040] = 1e-6
        return half

    result = run_with(saturate)
    assert [event.kind for event in result.sessions[0].events] == ["frozen", "frozen"]
    assert result.trusted and abs(result.parameters["delta_x"].value - calm.value) < 0.5 * calm.sigma


@pytest.mark.slow
@pytest.mark.parametrize(("share", "warned"), [(0.83, True), (0.01, False)])
def test_a_mostly_frozen_segment_gets_a_warning_that_says_why_and_where(share, warned):
    def freeze(half, _):
        half[50_000 : 50_000 + int(share * len(half))] = half[50_000]
        return half

    plan = {"purpose": "ep", "orbits": 20, "spin": 17.5}
    simulation = mc.simulate("demo", 0, sessions=[plan], disturbances=QUIET | {"noise": "flight"})
    result = mc.run([with_difference(simulation.sessions[0], freeze)], priors=known(simulation.truth))
    costly = [one.message for one in result.warnings if one.code == "costly"]
    assert ["frozen or masked. It is loud or masked from" in message for message in costly] == [True] * warned


@pytest.mark.slow
def test_a_null_test_that_no_segment_allows_is_unknown_and_the_budget_incomplete():
    simulation = mc.simulate("demo", 0, sessions=[{"purpose": "ep", "orbits": 2, "spin": 0}], disturbances=QUIET)
    result = mc.run(simulation.sessions, priors=known(simulation.truth))
    assert not next(test for test in result.null_tests if test.name == "twin").known
    assert "syst INCOMPLETE" in str(result)


@pytest.mark.parametrize(("factor", "word"), [(1, None), (2, "doubled"), (-1, "reversed")])
def test_a_difference_channel_that_disagrees_with_its_sensors_raises_a_doubt(factor, word, tmp_path):
    session, priors = flown(orbits=1)
    write_session(tmp_path, session, "N1a")
    write_session(tmp_path, with_difference(session, lambda half, _: factor * half), "N2a")
    result = mc.run(tmp_path, priors=priors, **FAST)
    named = [one for one in result.warnings if "AccDif" in one.message]
    assert [word in one.message and one.doubt for one in named] == ([True] if word else [])
