"""Rough data through the whole pipeline: what is done, shown and steered."""

import sys

import h5py
import numpy as np
import pytest
from attrs import evolve
from environments import PROJECT
from support import FAST, QUIET, approx, codes, known, rms, small_campaign

import microscope_core as mc
from microscope_core.report.pages import write_run_report
from microscope_core.session.cleaning.targets import candidate_lines

F_ORB = 1.6818e-4


def with_added(session, signal):
    return evolve(session, channels=session.channels | {"half_difference": session["half_difference"] + signal / 2})


@pytest.fixture(scope="module")
def run():
    simulation = small_campaign(purposes=(), science=1, orbits=3, disturbances=QUIET | {"noise": "flight"})
    (calm,) = simulation
    line = 4e-12 * np.sin(2 * np.pi * 35 * F_ORB * calm.times + 1)
    rough = with_added(calm, 2e-10 * (calm.times > 7000) + 3e-10 * (abs(calm.times - 12_000) < 1) + line)

    def fitted(session=rough, **settings):
        return mc.run([session], priors=known(simulation.truth), **settings)

    return fitted, fitted(calm).parameters["delta_x"], rough


@pytest.mark.slow
def test_events_are_listed_drawn_and_exported(run, tmp_path):
    fitted, calm, _ = run
    result = fitted(out=tmp_path, export=True)
    delta, (session,) = result.parameters["delta_x"], result.sessions
    assert abs(delta.value - calm.value) < 0.5 * calm.sigma and delta.sigma < 1.1 * calm.sigma
    leap, glitch = session.events
    assert (leap.kind, leap.time, leap.size) == ("leap", approx(7000, abs=5), approx(2e-10, rel=0.05))
    assert glitch.kind == "glitch" and glitch.time < 12_000 < glitch.time + glitch.duration < 12_060
    assert [(line.label, line.amplitude) for line in session.lines] == [("2 f_spin", approx(4e-12, rel=0.1))]
    assert mc.load_result(tmp_path).sessions[0].events == session.events
    page = write_run_report(result, tmp_path).read_text(encoding="utf-8")
    assert 'data-figure="events"' in page and "line at 2 f_spin" in page
    with h5py.File(next(tmp_path.glob("products/*.h5"))) as file:
        assert (file["events/kind"][:].tolist(), file["events/time"][0]) == ([b"leap", b"glitch"], leap.time)
        y, scale = np.where(file["mask"][:] == 1, file["calibrated"][:], np.nan), file["noise/scale"][:]
        again = mc.fit(y / scale, file["design"][:] / scale[:, None], 4.0)
    assert abs(again.values[0] - delta.value) < 0.1 * delta.sigma


@pytest.mark.slow
@pytest.mark.parametrize(
    "off",
    [
        {"clean": {"enabled": False}},
        {"mask": {"enabled": False}},
        {"clean": {"leaps": False, "glitches": False, "noise": False}},
    ],
    ids=str,
)
def test_with_the_search_off_no_event_is_listed_and_the_error_bar_grows(run, off):
    fitted, calm, _ = run
    result = fitted(**off)
    assert not result.sessions[0].events
    assert result.parameters["delta_x"].sigma > 3 * calm.sigma


@pytest.mark.slow
def test_events_can_be_added_and_vetoed_and_keep_their_times_in_a_segment(run):
    fitted, calm, rough = run
    late = evolve(rough, valid=rough.valid & (rough.times > 500))
    add = [
        {"session": 2, "kind": "leap", "time": 6990, "duration": 20},
        {"session": "*EPR*", "kind": "glitch", "time": 900, "duration": 50},
    ]
    result = fitted(late, clean={"leaps": False, "add": add, "veto": [{"session": 2, "time": 11_900, "duration": 200}]})
    assert [(e.kind, e.time, e.duration, e.given) for e in result.sessions[0].events] == [
        ("glitch", 900, 50, True),
        ("leap", 6990, 20, True),
    ]
    assert result.parameters["delta_x"].sigma < 1.2 * calm.sigma


@pytest.mark.parametrize(
    ("span", "message"),
    [
        ({"session": 3, "duration": 1}, "matches no session"),
        ({"session": 2}, "needs a duration"),
        ({"session": 2, "time": 1e6, "duration": 1}, "which ends at"),
    ],
)
def test_a_veto_with_a_wrong_session_time_or_duration_is_refused(run, span, message):
    with pytest.raises(mc.InputError, match=message):
        run[0](clean={"veto": [{"time": 5} | span]})


@pytest.mark.parametrize("spin", [0, 3.5, 4.5, 17.5])
def test_no_line_is_tried_at_f_ep_or_twice_that(spin):
    lines = np.array([*candidate_lines({"f_spin": spin * F_ORB}, {}, F_ORB / 20).values()]) / F_ORB
    assert np.abs(lines[:, None] - [spin + 1, 2 * spin + 2]).min() > 0.4
    assert {spin + 2 if spin else 3} <= set(lines.round(6))


def aged_campaign(seed, rate=1.0):
    calibration, science = {"purpose": "a_d11", "orbits": 1}, {"purpose": "ep", "orbits": 1}
    ageing = {"a_d11": 1e-2 * rate, "k2d": 3000 * rate, "offcentring": [1e-6 * rate, 0, 0]}
    changes = {"disturbances": QUIET | {"drag_free_line": 3e-10}, "instrument": {"k2c": 0}, "ageing": ageing}
    simulation = mc.simulate(
        "demo", seed, sessions=[calibration, science, science | {"wait": 100}, calibration], **changes
    )
    return simulation, known(simulation.truth)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"joint": True}, {"propagate": "monte-carlo", "draws": 30}], ids=str)
def test_each_session_takes_the_calibration_nearest_to_it(settings, tmp_path):
    simulation, priors = aged_campaign(0)
    result = mc.run(simulation.sessions, **FAST, priors=priors, **settings)
    assert set(result.moving) == {"a_d11", "k2d", "offcentring_x"}
    first, early, late, last = result.sessions
    assert (early.calibration["a_d11"], late.calibration["a_d11"]) == (
        first.calibration["a_d11"],
        last.calibration["a_d11"],
    )
    assert late.calibration["a_d11"].value - early.calibration["a_d11"].value == approx(1e-2 * 100 / 365, rel=0.02)
    assert max(abs(s.parameters["delta_x"].value - 1e-14) / s.parameters["delta_x"].sigma for s in (early, late)) < 4
    assert "ageing" in codes(result) and "disagreement" not in codes(result)
    if not settings:
        assert write_run_report(result, tmp_path).read_text(encoding="utf-8").count('"parameter_history"') == 5


@pytest.mark.slow
def test_one_calibration_for_all_epochs_is_wrong_and_a_steady_instrument_is_not_split():
    simulation, priors = aged_campaign(0)
    wrong = mc.run(simulation.sessions, **FAST, priors=priors, clean={"ageing": False})
    assert "disagreement" in codes(wrong) and wrong.agreement["delta_z"].chi2 + wrong.agreement["delta_x"].chi2 > 100
    simulation, priors = aged_campaign(0, rate=0)
    assert mc.run(simulation.sessions, **FAST, priors=priors).moving == ()


@pytest.fixture
def benchmark(shared, monkeypatch):
    monkeypatch.setattr(sys, "path", [str(PROJECT), *sys.path])
    from benchmarks import rough

    return rough


@pytest.mark.slow
def test_delta_survives_each_disturbance_in_the_independently_simulated_campaign(benchmark):
    calm = benchmark.outside(1, None)[0].parameters["delta_x"]
    limits = {"leaps": (1, 1.1), "faint": (1.5, 1.15), "lines": (1, 1.1), "restless": (2, 1.1), "ageing": (0.3, 1.1)}
    for trouble, (shift, growth) in limits.items():
        result, _, least = benchmark.outside(1, trouble)
        assert abs(result.parameters["delta_x"].value - calm.value) < shift * calm.sigma, trouble
        assert result.parameters["delta_x"].sigma < growth * least * calm.sigma, trouble


@pytest.mark.slow
def test_methods_can_be_compared_on_the_rough_preset():
    study = mc.compare(methods=["mecm"], scenarios=["rough"], seeds=1, workers=1)
    assert not study.failures
    assert rms([row.pull_rms.value for row in study.rows if row.pull_rms]) < 2
