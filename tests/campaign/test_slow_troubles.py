"""Troubles that repeat, drift or freeze are dealt with; those that imitate δ are not trusted."""

import numpy as np
import pytest
from support import QUIET, known, small_campaign

import microscope_core as mc
from microscope_core.io.mission.convention import convention_notes


def run_with(**troubles):
    flight = QUIET | {"noise": "flight"}
    simulation = small_campaign(purposes=(), science=1, orbits=6, disturbances=flight, troubles=troubles)
    return mc.run(simulation.sessions, priors=known(simulation.truth))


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
def test_delta_is_that_of_the_calm_twin(calm, trouble):
    result = run_with(**trouble)
    delta, (session,) = result.parameters["delta_x"], result.sessions
    assert result.trusted and (session.events or session.lines)
    assert abs(delta.value - calm.value) < calm.sigma and delta.sigma < 1.3 * calm.sigma


@pytest.mark.parametrize(
    ("trouble", "test"), [({"swarm": 400}, "noise-power"), ({"mirrored_line": 1e-11}, "twin")], ids=str
)
def test_a_false_violation_is_not_trusted(calm, trouble, test):
    result = run_with(**trouble)
    assert not result.trusted and test in {one.name for one in result.null_tests if not one.passed}
    assert result.parameters["delta_x"].systematic > calm.sigma


@pytest.mark.parametrize(("factor", "word"), [(1, None), (2, "doubled"), (-1, "reversed")])
def test_a_difference_is_compared_with_its_sensors(factor, word):
    half = np.random.default_rng(0).standard_normal(2000)
    notes = convention_notes(factor * half + 5, half, np.ones(2000, bool), "N1a_01")
    assert [word in note for note in notes] == ([True] if word else [])
