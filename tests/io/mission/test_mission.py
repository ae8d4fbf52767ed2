"""Every known variation of a mission folder gives the same session."""

import json
import shutil

import numpy as np
import pytest
from deliveries import MODEL, rewrite
from support import approx, small_campaign

import microscope_core as mc
from microscope_core.io.mission import names
from microscope_core.io.mission.writer import write_session

MEASURED = [*names.HALF_DIFFERENCE, *names.COMMON]


@pytest.fixture(scope="module")
def session():
    return small_campaign(purposes=["a_c12"], science=0, orbits=0.4, disturbances={"losses": 6, "jitter": 0}).sessions[
        0
    ]


@pytest.fixture
def unit(session, tmp_path):
    return next(write_session(tmp_path / "campaign", session).glob("*/SUEP"))


def read(unit):
    return next(mc.read_sessions(unit.parents[2]))


def assert_same(found, session, valid=None):
    valid = session.valid if valid is None else valid
    np.testing.assert_array_equal(found.valid, valid)
    for name, values in found.channels.items():
        tolerance = (1e-4 if "displacement" in name else 1e-8) * np.abs(session[name]).max()
        np.testing.assert_allclose(values[..., valid], session[name][..., valid], rtol=0, atol=tolerance, err_msg=name)
    assert {"common", "gravity", "gradient", "omega", "omega_dot", "displacement_acceleration"} <= found.channels.keys()


@pytest.mark.parametrize("level", ["N2a", "N1a"])
def test_a_written_session_reads_back_unchanged(session, tmp_path, level):
    folder = write_session(tmp_path / "deep" / "down", session, level)
    for path in (tmp_path, folder, next(folder.glob("*/SUEP"))):
        (found,) = mc.read_sessions(path)
        assert_same(found, session)
        assert (found.name, found.fs, found.start) == (session.name, 4, session.start)
    assert not session.valid.all()


def test_scaa_accelerations_and_positions_at_another_level_are_found(session, tmp_path):
    unit = next(write_session(tmp_path, session, "N1a").glob("*/SUEP"))
    shutil.copytree(unit, unit.parents[1] / "N0_01" / "SUEP")
    for sensor in names.SENSORS:
        (unit / sensor / "AccelerationX.bin").rename(unit / sensor / "AccelerationXscaa.bin")
    for path in list(unit.glob("*/Position*")):
        path.unlink()
    assert_same(read(unit), session)


@pytest.mark.parametrize("dates", ["datation412", "..\\SUEP\\datation412.bin", "D:\\gone\\dates.bin", ""])
def test_dates_are_found_whatever_path_the_header_gives(session, unit, dates):
    rewrite(unit, MEASURED, dates=dates)
    assert_same(read(unit), session)


@pytest.mark.parametrize("place", ["..", "../../..", "DatesAndMasks_01", "../../DatesAndMasks_01"])
def test_dates_and_mask_are_found_in_nearby_folders(session, unit, place):
    (unit / place).mkdir(exist_ok=True)
    for name in ("datation412.bin", "mask412.bin"):
        (unit / name).rename(unit / place / name)
    assert_same(read(unit), session)


def test_file_names_are_recognised_in_any_letter_case(session, unit):
    for path in list(unit.glob("*.bin")):
        path.rename(path.with_name(path.name.upper()))
    assert_same(read(unit), session)


def test_zero_is_missing_whatever_the_mask_says(session, unit):
    rewrite(unit, MEASURED, lambda values: values * session.valid, mask="none")
    dropped = np.arange(len(session)) // 10 == 70
    rewrite(unit, names.MODEL["gradient"], lambda values: values * ~dropped)
    assert_same(read(unit), session, session.valid & ~dropped)


def test_channels_with_absent_rows_or_other_spans_and_rates_are_aligned(session, unit):
    index = np.arange(len(session))
    rewrite(unit, [*MEASURED, "mask412", "datation412"], lambda values: values[index // 100 != 30])
    rewrite(unit, [*MODEL, "datation_actens"], lambda values: values[40:8001:8])
    rewrite(unit, ["datation_actens"], lambda values: values / 1000)
    assert_same(read(unit), session, session.valid & (index // 100 != 30) & (index >= 40) & (index <= 8000))


@pytest.mark.parametrize("epoch_days", [0, 18262])
def test_model_channels_as_text_give_the_same_session(session, unit, epoch_days):
    days, seconds = np.divmod(session.start + session.times, 86400)
    for text, channels in names.MODEL_TEXT.items():
        np.savetxt(
            unit / f"{text}_SUEP.dat", np.vstack([days + epoch_days, seconds, *(session[c] for c in channels)]).T
        )
    for name in MODEL:
        (unit / f"{name}.bin").unlink()
    assert_same(read(unit), session)


def test_a_campaign_file_overrides_a_channel(session, unit, tmp_path):
    (unit / "AccDifXsca.bin").rename(unit / "mine.bin")
    mine = str((unit / "mine.bin").relative_to(tmp_path)).replace("/", "\\")
    (tmp_path / "c.toml").write_text(f"[[sessions]]\npath = 'campaign/{session.name}'\nchannels.AccDifXsca = '{mine}'")
    assert_same(next(mc.read_sessions(tmp_path / "c.toml")), session)


@pytest.mark.slow
@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-8]),
        lambda path: path.write_bytes(b"\xff\xff\xff\x7f" + path.read_bytes()[4:]),
        lambda path: path.write_bytes(path.read_bytes().replace(b"'<f8'", b"'|O' ")),
        lambda path: rewrite(path.parent, [path.stem], lambda values: values[1:]),
        lambda path: path.unlink(),
    ],
    ids=["empty", "cut", "impossible length", "pickle", "wrong size", "absent"],
)
def test_a_damaged_channel_is_refused_before_any_work(campaign_folder, tmp_path, call, monkeypatch, damage):
    monkeypatch.setattr("microscope_core.campaign.driver.reduce_session", lambda visit: pytest.fail("it began"))
    folder = shutil.copytree(campaign_folder, tmp_path / "campaign")
    damage(next(folder.glob("Session_16_*/*/*/Acc_gravite2.bin")))
    assert "Acc_gravite2.bin" in call("run", folder, "--out", tmp_path / "out", status=2).err
    assert not (tmp_path / "out").exists()


def test_two_units_and_two_levels_ask_for_a_choice(session, unit, tmp_path, call):
    folder = unit.parents[1]
    other = shutil.copytree(folder, folder.with_name("Session_4_CAL_tetacZIS2_01_SUREF"))
    next(other.glob("*/SUEP")).rename(other / unit.parent.name / "SUREF")
    assert "--unit" in call("run", folder.parent, "--out", tmp_path / "out", status=2).err
    assert [found.name for found in mc.read_sessions(folder.parent, "suref")] == [other.name]
    shutil.copytree(unit.parent, folder / "N2a_01_other")
    with pytest.raises(mc.InputError, match="Choose one with `level`"):
        next(mc.read_sessions(folder))


def test_inspect_reports_purposes_frequencies_missing_channels_and_masked_fraction(
    campaign_folder, session, unit, call
):
    listed = json.loads(call("inspect", campaign_folder, "--json").out)["sessions"]
    assert listed[0]["purposes"] == ["a_d11", "k2d"]
    assert listed[0]["frequencies"]["f_linear"] == approx(1.22847554e-3, rel=1e-3)
    expected = {"f_orb": 1.6818e-4, "f_spin": 17.5 * 1.6818e-4, "f_EP": 18.5 * 1.6818e-4, "2 f_EP": 37 * 1.6818e-4}
    assert listed[-1]["frequencies"] == approx(expected, rel=2e-3)
    (unit / "Acc_gravite1.bin").unlink()
    table = call("inspect", unit).out
    assert "gravity" in table
    assert f"{1 - session.valid.mean():.2%}" in table
