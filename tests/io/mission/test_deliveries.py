"""One outside session, filed in each way that the archive may have, gives the same δ."""

import json
import os
import shutil
import tomllib
import zipfile
from dataclasses import replace

import deliveries
import numpy as np
import pytest
from deliveries import rewrite, unit_folder, zip_up
from support import FAST, approx, codes, known

import microscope_core as mc
from microscope_core.io.files import archives
from microscope_core.io.mission import names
from microscope_core.io.mission.channels import write_channel
from microscope_core.io.mission.variables import MappedChannel, open_variable

NAME, DAY = "Session_380_EPR_V3DFIS2_01_SUEP", 86400
START = 6134 * DAY + 83_000  # an hour before midnight


@pytest.fixture(scope="module")
def plain(reference, tmp_path_factory):
    """With a moving mass and two probes, so that a layout which loses them gives another result."""
    root = tmp_path_factory.mktemp("plain")
    plan, unit = replace(reference.plans(1.2)[-1], move=reference.X), reference.draw_instrument(0)
    data = reference.simulate(plan, unit, "design", 0, np.random.default_rng(0))
    data["valid"][5000:5040] = False
    reference.write_session(root / NAME, plan, data, 1000 * START)
    folder, seconds = unit_folder(root / NAME), np.arange(len(data["t"]) // 4 + 1)
    reference.write_channel(folder / "datation413.bin", 1000 * (START + seconds))
    for probe, celsius in (("Temperature2", 17.0), ("TemperatureDET1", 25.0)):
        reference.write_channel(folder / f"{probe}.bin", celsius + 1e-5 * seconds, "datation413.bin")
    return root, known(unit.truth())


@pytest.fixture
def session(plain, tmp_path):
    return shutil.copytree(plain[0], tmp_path / "archive") / NAME


@pytest.fixture(scope="module")
def delta(plain):
    def fitted(path):
        result = mc.run(path, **FAST, priors=plain[1])
        assert "input" not in codes(result)
        return result.parameters["delta_x"].value, result.parameters["delta_x"].sigma

    return fitted


@pytest.fixture(scope="module")
def assert_as_plain(plain, delta):
    def check(path, expected=delta(plain[0])):  # noqa: B008
        assert delta(path) == approx(expected, abs=1e-3 * expected[1])

    return check


CLOCKS = {
    "seconds start again": lambda t: np.divmod(t, DAY),
    "seconds start again, fractional days": lambda t: (np.round(t / DAY, 4), t % DAY),
    "seconds run on, whole days": lambda t: (t // DAY, t - t[0] // DAY * DAY),
    "seconds run on, fractional days": lambda t: (t / DAY, t - t[0] // DAY * DAY),
    "seconds run on, one day": lambda t: (np.full(len(t), t[0] // DAY), t - t[0] // DAY * DAY),
    "the accelerations' clock, whole days": lambda t: (t // DAY, t),
    "the accelerations' clock, fractional days since 1950": lambda t: (t / DAY + 18262, t),
    "the accelerations' clock, days since the start": lambda t: ((t - t[0]) / DAY, t),
    "seconds since the start, fractional days": lambda t: (t / DAY, t - t[0]),
    "Julian days": lambda t: (np.round(t / DAY + 2451544.5, 5), t % DAY),
}


def whole_archive(session):
    deliveries.zipped_level(deliveries.two_trees(session))
    return zip_up(session.parent)


def zip_beside_its_folder(session):
    level = unit_folder(session).parent
    zip_up(shutil.copytree(level, session / "copy"), target=level.with_name(f"{level.name}.zip"))


def side_by_side(session):
    outer = deliveries.two_trees(session).parents[1]
    for tree in list(outer.iterdir()):
        tree.rename(outer.parent / tree.name)


def later_and_corrected_levels(session):
    level = unit_folder(session).parent
    for junk in ("N2a_00_L_SCA_G_0050", "N2b_01_L_SCA_G_0050_CN2"):
        rewrite(shutil.copytree(level, session / junk) / "SUEP", ["AccDifXsca", "Acc_gravite1"], lambda v: 2 * v)


def unused_orbit_files(session):
    mission = unit_folder(session).parent / "Mission"
    mission.mkdir()
    for kind in ("PRECISE_ORBIT", "DETERMINATED_ORBIT_1", "DETERMINATED_ORBIT_2", "ORBIT_EVENTS", "PRECISE_ATTITUDE"):
        (mission / f"MIC_CECT_{kind}_20171120").touch()


LAYOUTS = {
    **{f"text, {name}": lambda session, c=clock: deliveries.as_text(session, c) for name, clock in CLOCKS.items()},
    "other model names": deliveries.other_model_names,
    "own packets": deliveries.own_packets,
    "two trees": deliveries.two_trees,
    "two trees side by side": side_by_side,
    "later and corrected levels": later_and_corrected_levels,
    "unused orbit files": unused_orbit_files,
    "zipped level": deliveries.zipped_level,
    "zipped level with its folder": lambda session: deliveries.zipped_level(session, 3, top=True),
    "zipped level with shared dates": lambda s: (deliveries.own_packets(s), deliveries.zipped_level(s)),
    "zipped text": lambda s: (deliveries.as_text(s, CLOCKS["Julian days"]), deliveries.zipped_level(s)),
    "zipped session": zip_up,
    "zip beside its folder": zip_beside_its_folder,
    "bare zip, NetCDF 3": lambda session: deliveries.bare_zip(session, 3),
    "bare zip, NetCDF 4": lambda session: deliveries.bare_zip(session, 4),
    "bare zip beside its raw tree": lambda session: deliveries.bare_zip(deliveries.two_trees(session), 4),
}


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_delta_as_a_plain_folder(session, assert_as_plain, layout):
    LAYOUTS[layout](session)
    before = sorted(session.parents[1].rglob("*"))
    assert_as_plain(session.parent)
    (found,) = mc.read_sessions(session.parent)
    assert found["temperatures"][:, 0] == approx([290.15, 298.15])
    assert sorted(session.parents[1].rglob("*")) == before


@pytest.mark.slow
def test_a_whole_archive_in_one_zip_gives_the_same_delta(session, assert_as_plain):
    assert_as_plain(whole_archive(session))


@pytest.mark.slow
@pytest.mark.parametrize("version", [3, 4])
def test_channels_mapped_to_netcdf_variables_give_the_same_delta_and_bad_maps_are_refused(
    session, assert_as_plain, call, version
):
    root = session.parent
    campaign = deliveries.as_variables(deliveries.two_trees(session), version).rename(root / "campaign.toml")
    assert_as_plain(campaign)
    listed = call("inspect", campaign).out
    assert "NumSession = 380" in listed and "seconds since 2010" in listed and " × 6" in listed
    for old, new, message in (
        ('"valid"', '"flags"', "has no variable 'flags'. It has"),
        (", column = 2, scale", ", scale", "Give its `column`, from 1 to 3"),
        ("AccDifXsca", "AccDiffX", "No channel is named 'AccDiffX'"),
        ('"valid"', '"valid"\ndate_unit = "ms"', "must be in milliseconds|outside the accelerations"),
    ):
        campaign.write_text(deliveries.VARIABLE_MAP.replace(old, new))
        with pytest.raises(mc.InputError, match=message):
            mc.run(campaign)


def test_inspect_says_where_each_channel_came_from(session, call):
    deliveries.zipped_level(deliveries.two_trees(session))
    assert "N2a_01_L_SCA_G_0050; displacement, temperatures: N0c_01" in call("inspect", session.parent).out
    (listed,) = json.loads(call("inspect", session.parent, "--json").out)["sessions"]
    assert listed["sources"]["half_difference"] == [f"N1N2/{NAME}/N2a_01_L_SCA_G_0050.zip/SUEP/AccDifXsca.bin"]
    assert listed["containers"][0]["variables"] == {"orbit": [3]}


def test_two_different_copies_of_a_session_are_refused(session):
    copy = shutil.copytree(session, session.parent / "backup" / NAME)
    assert len(list(mc.read_sessions(session.parent))) == 1
    rewrite(unit_folder(copy), ["AccDifXsca"], lambda values: 2 * values)
    with pytest.raises(mc.InputError, match="could be AccDifXsca, and they differ"):
        next(mc.read_sessions(session.parent))


def test_a_file_of_another_session_is_refused(session):
    deliveries.zipped_level(session)
    with pytest.raises(mc.InputError, match="says that it is of Session_380_EPR_V3_SUEP"):
        mc.run(session.rename(session.with_name(NAME.replace("380", "382"))))


def test_a_corrected_level_is_read_with_a_warning(session, plain):
    unit_folder(session).parent.rename(session / "N2b_01")
    assert any("already corrected" in one.message for one in mc.run(session, **FAST, priors=plain[1]).warnings)


def test_a_dead_temperature_probe_is_left_out_and_the_others_are_read(session, caplog):
    rewrite(unit_folder(session), ["Temperature2"], lambda values: np.nan * values)
    assert len(next(mc.read_sessions(session))["temperatures"]) == 1
    assert "Temperature2 is left out" in caplog.text


def test_text_whose_clock_cannot_be_placed_is_refused(session):
    deliveries.as_text(session, lambda t: (np.zeros(len(t)), t - t[0]))
    with pytest.raises(mc.InputError, match=r"actens_SUEP.dat is dated"):
        mc.run(session)


def flip_a_byte(archive):
    with zipfile.ZipFile(archive) as opened:
        member = opened.getinfo("SUEP/AccDifXsca.bin")
    content = bytearray(archive.read_bytes())
    content[member.header_offset + member.compress_size // 2] ^= 1
    archive.write_bytes(content)


@pytest.mark.parametrize("damage", [flip_a_byte, lambda archive: archive.write_bytes(archive.read_bytes()[:-500])])
def test_a_damaged_zip_is_not_replaced_by_an_earlier_level(session, damage):
    damage(deliveries.zipped_level(deliveries.two_trees(session)))
    with pytest.raises(mc.InputError, match=r"0050\.zip.*the ZIP is damaged"):
        mc.run(session.parent)


@pytest.mark.parametrize("limit", ["MAX_MEMBER_BYTES", "MAX_MEMBERS", "MAX_NESTING"])
def test_a_zip_past_a_limit_on_size_members_or_nesting_is_refused(session, monkeypatch, limit):
    archive = whole_archive(session)
    monkeypatch.setattr(archives, limit, 1)
    with pytest.raises(mc.InputError, match=r"[Uu]npack"):
        mc.run(archive)


def test_zip_members_that_point_outside_the_archive_are_ignored(session, assert_as_plain):
    archive = deliveries.zipped_level(session)
    with zipfile.ZipFile(archive, "a") as opened:
        opened.writestr("../SUEP/AccDifXsca.bin", b"junk")
    assert_as_plain(session)


def test_the_packet_in_the_header_decides_between_masks_of_equal_length(session, assert_as_plain):
    unit = unit_folder(session)
    write_channel(unit / "mask400.bin", 1 - deliveries.values(unit, "mask412"))
    (unit / "mask412.bin").rename(unit / "mask500.bin")
    for name in (*names.HALF_DIFFERENCE, *names.COMMON):
        deliveries.with_packet(unit / f"{name}.bin", b"500")
    assert_as_plain(session)


def test_inspect_escapes_session_names_in_the_campaign_file_that_it_writes(session, call, tmp_path):
    odd = session.parent / 'Session_2_EPR_"]\njoint = true # [x]_SUEP'
    odd.mkdir()
    call("inspect", session.parent, "--write", tmp_path / "c.toml")
    written = tomllib.loads((tmp_path / "c.toml").read_text(encoding="utf-8"))
    assert written == {"format": 1, "folder": "archive", "unit": "SUEP", "exclude": [odd.name]}
    assert [found.name for found in mc.read_sessions(tmp_path / "c.toml")] == [NAME]
    assert "never overwritten" in call("inspect", session.parent, "--write", tmp_path / "c.toml", status=2).err


def test_inspect_writes_a_usable_campaign_file_for_names_in_latin_1_or_refuses(session, call, tmp_path):
    (session.parent / os.fsdecode(b"Session_2_EPR_\xe9t\xe9_SUEP")).mkdir()
    call("inspect", session.parent, "--write", tmp_path / "c.toml")
    assert [found.name for found in mc.read_sessions(tmp_path / "c.toml")] == [NAME]
    folder = session.parent.rename(tmp_path / os.fsdecode(b"donn\xe9es"))
    assert "not in UTF-8" in call("inspect", folder, "--write", tmp_path / "d.toml", status=2).err
    call("inspect", folder, "--write", folder / "d.toml")
    assert [found.name for found in mc.read_sessions(folder / "d.toml")] == [NAME]


def test_variables_follow_the_cf_conventions(tmp_path):
    def opened(name, **stated):
        time = (("time",), np.arange(3.0), {"units": "Seconds since 2000-1-2 1:0:0 +1:00"} | stated)
        y = (("time",), np.int8([1, -56, -1]), {"_Unsigned": "true", "valid_max": np.int8(-2)})
        deliveries.write_netcdf(tmp_path / name, 3, {}, {"time": time, "y": y})
        return open_variable(tmp_path / name, MappedChannel(name="y"), None, 0.0)

    values, dates, _ = opened("real.nc")
    np.testing.assert_array_equal([values.read(), dates.read() - 86_400_000], [[1, 200, np.nan], [0, 1000, 2000]])
    with pytest.raises(mc.InputError, match="calendar '360_day'"):
        opened("model.nc", calendar="360_day")
