"""Campaigns that lack a calibration, or hold short, repeated, masked or coarsely modelled sessions."""

import numpy as np
import pytest
from attrs import evolve
from deliveries import MODEL, rewrite, unit_folder
from support import FAST, approx, codes, known, rms, small_campaign

import microscope_core as mc
from microscope_core.io.mission import names

ORBIT = 23_784


@pytest.fixture
def run(campaign):
    return lambda sessions, **settings: mc.run(sessions, **FAST | {"priors": known(campaign.truth)} | settings)


def diagnostic(result, code):
    (found,) = (one for one in result.diagnostics if one.code == code)
    return found


def numbers(result):
    return result.parameters["delta_x"].value, result.parameters["delta_x"].sigma


def test_without_calibrations_the_result_is_doubted_and_the_budget_covers_the_bias(campaign, run):
    result = run(campaign.sessions[-2:], priors={})
    assert not result.trusted
    assert "a_d11" in diagnostic(result, "uncalibrated").message
    delta = result.parameters["delta_x"]
    assert 2 * delta.sigma < abs(delta.value - campaign.truth["delta_x"]) < 3 * delta.systematic


@pytest.mark.slow
def test_a_bound_is_the_shift_that_the_largest_allowed_value_would_cause(campaign, run):
    """The slow twin runs the campaign again with that value as the prior."""
    sessions = [session for session in campaign.sessions if "tetadZ" not in session.name]
    result, shifted = run(sessions, priors={}), run(sessions, priors={"a_d12": {"value": 1.5e-3}})
    (line,) = (line for line in result.systematics if line.name == "uncalibrated a_d12")
    assert line.size == approx(abs(numbers(shifted)[0] - numbers(result)[0]), rel=0.1)


@pytest.mark.slow
def test_an_estimate_that_a_missing_calibration_may_bias_is_named_with_its_shift(campaign, run):
    sessions, priors = campaign.sessions[-2:], known(campaign.truth)
    del priors["a_c13"]
    result = run(sessions, priors=priors)
    shifted = run(sessions, priors=priors | {"a_c13": {"value": 2.6e-3}})
    estimate = result.parameters["offcentring_x"]
    shift = abs(shifted.parameters["offcentring_x"].value - estimate.value) / estimate.sigma
    (message,) = (one.message for one in result.diagnostics if "Do not quote" in one.message)
    assert float(message.partition("offcentring_x by ")[2].partition("σ")[0]) == approx(shift, rel=0.15)
    assert not any("Do not quote" in one.message for one in shifted.diagnostics)


def test_a_prior_or_calibrate_false_is_the_users_own_statement(campaign, run):
    assert "uncalibrated" not in codes(run(campaign.sessions[-2:]))
    assert "uncalibrated" not in codes(run(campaign.sessions, priors={}, calibrate=False))


@pytest.mark.slow
def test_a_missing_calibration_that_cannot_move_delta_is_not_doubted(campaign, run):
    result = run([session for session in campaign.sessions if "deltaY" not in session.name], priors={})
    assert result.trusted
    assert "uncalibrated offcentring_y" in [line.name for line in result.systematics]


@pytest.mark.parametrize("orbits", [0.002, 0.03, 0.1, 0.2])
def test_a_short_segment_is_left_out_if_another_remains(campaign, run, orbits):
    whole, other = campaign.sessions[-2:]
    result = run([whole, other.cut(0, round(orbits * ORBIT))])
    assert result.trusted
    assert [(one.name, one.cause) for one in result.left_out] == [(other.name, "short")]
    assert diagnostic(result, "short-segment").severity == "warning"
    assert numbers(result) == numbers(run([whole]))


def test_a_short_segment_alone_is_not_trusted(campaign, run):
    result = run([campaign.sessions[-1].cut(0, round(0.15 * ORBIT))], estimator="mecm", gapfill=None)
    assert not result.trusted
    assert "2.8 cycles" in diagnostic(result, "short-segment").message


def test_a_long_gap_does_not_make_a_short_segment_long(campaign, run):
    whole, other = campaign.sessions[-2:]
    ends = (other.times < 400) | (other.times > other.times[-1] - 400)
    assert [one.cause for one in run([whole, evolve(other, valid=ends)]).left_out] == ["short"]


def test_a_copy_of_a_session_counts_once(campaign, run):
    session = campaign.sessions[-1]
    result = run([session, evolve(session, name="Session_99_EPR_V3DFIS1_01_SUEP", start=session.start + 1e6)])
    assert numbers(result) == numbers(run([session]))
    assert result.trusted
    assert session.name in diagnostic(result, "duplicate").message


def test_the_overlap_of_two_sessions_counts_once(campaign, run):
    session = campaign.sessions[-1]
    first = session.cut(0, 15_000)
    second = evolve(session.cut(10_000, len(session)), name="Session_99_EPR_V3DFIS1_01_SUEP")
    result = run([second, first])
    assert [one.samples for one in result.sessions] == [len(session) - 15_000, 15_000]
    assert "From 0 to 1250 s" in diagnostic(result, "duplicate").message


def test_sessions_that_only_share_their_dates_are_both_fitted(campaign, run):
    first, second = campaign.sessions[-2:]
    result = run([first, evolve(second, start=first.start)])
    assert len(result.sessions) == 2
    assert "duplicate" not in codes(result)


@pytest.fixture
def written(tmp_path):
    """One EP session in files: the folder of its channels, and a function that runs it."""
    simulation = small_campaign(purposes=(), science=1, orbits=2.0)
    simulation.write(tmp_path)
    return unit_folder(tmp_path), lambda **settings: mc.run(tmp_path, priors=known(simulation.truth), **settings)


@pytest.mark.slow
def test_an_inverted_mask_is_named(written):
    unit, run = written
    rewrite(unit, [names.MASK], lambda mask: (np.arange(len(mask)) % 1000 < 150).astype(mask.dtype))
    result = run()
    assert not result.trusted
    assert result.diagnostics[0].code == "masked"
    assert "discards 85%" in result.diagnostics[0].message


@pytest.mark.slow
def test_a_mostly_missing_session_gets_a_warning(campaign, run):
    session = campaign.sessions[-1]
    result = run([evolve(session, valid=np.arange(len(session)) % 200 < 80)], estimator="mecm", gapfill=None)
    assert diagnostic(result, "masked").message.startswith("60% of")


@pytest.mark.slow
def test_a_coarse_model_is_blamed_on_its_sampling(written):
    unit, run = written
    rewrite(unit, [*MODEL, names.MODEL_DATES], lambda values: values[::240])
    with pytest.raises(mc.InputError, match="sampled only every 60 s") as refusal:
        run()
    assert "unit" not in str(refusal.value)
    assert run(check_channels=False).diagnostics[0].code == "coarse-model"


@pytest.mark.slow
def test_a_model_that_is_sampled_finely_enough_gets_no_warning(written):
    unit, run = written
    rewrite(unit, [*MODEL, names.MODEL_DATES], lambda values: values[::40])
    assert codes(run()) == {"prior"}


def test_the_message_on_convergence_quotes_the_move_that_is_too_large(campaign, run):
    result = run(campaign.sessions[-2:], max_passes=1, min_passes=1)
    assert "from the solution" in diagnostic(result, "no-convergence").message


@pytest.mark.slow
def test_a_further_signal_does_not_shrink_a_segments_error(run):
    sessions = small_campaign(purposes=(), science=2).sessions
    later = [sessions[0], evolve(sessions[1], start=sessions[0].start + 182 * 86400)]
    plain, with_signal = (run(later, signals=signals) for signals in ([], [Seasonal()]))
    for before, after in zip(plain.sessions, with_signal.sessions, strict=True):
        assert after.parameters["delta_x"].sigma > 0.98 * before.parameters["delta_x"].sigma


class Seasonal:
    """A δ that changes with the season, which only the comparison of the segments can measure."""

    name, role, channels, parameters = "seasonal", "signal", ("gravity",), (mc.Parameter("seasonal"),)

    def partials(self, session, values):
        return {"seasonal": np.cos(2 * np.pi * session.start / (364 * 86400)) * session["gravity"][0]}

    def value(self, session, values):
        return values["seasonal"] * self.partials(session, values)["seasonal"]


@pytest.mark.slow
def test_many_short_segments_are_trusted_and_their_errors_match_their_scatter():
    simulation = mc.simulate("paper", 5, sessions=[{"purpose": "ep", "orbits": 0.3}] * 200)
    result = mc.run(simulation.sessions, priors=known(simulation.truth))
    assert result.trusted
    assert "widened" in diagnostic(result, "short-segment").message
    estimates = [session.parameters["delta_x"] for session in result.sessions]
    assert rms([(one.value - simulation.truth["delta_x"]) / one.sigma for one in estimates]) == approx(1, abs=0.12)


@pytest.mark.slow
def test_short_segments_that_really_disagree_are_still_doubted(campaign, run):
    pieces = [one.cut(start, start + 7900) for one in campaign.sessions[-2:] for start in (0, 7900, 15_800)]
    sessions = []
    for number, piece in enumerate(pieces):
        shifted = {"half_difference": piece["half_difference"] + 3e-14 * (number % 2) * piece["gravity"][0]}
        sessions.append(evolve(piece, name=f"Session_{number}_EPR_V3", channels=piece.channels | shifted))
    assert "disagreement" in codes(run(sessions))
