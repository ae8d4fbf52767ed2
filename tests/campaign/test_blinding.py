"""A blind run hides δ in everything that it writes, and unblinding gives what an open run gives."""

import json
import re

import h5py
import numpy as np
import pytest
from attrs import evolve
from support import FAST, approx, known, small_campaign

import microscope_core as mc
from microscope_core.io.stored.blinding_keys import create_key, read_key

# The true δ has many digits, so that a search for it finds nothing by chance.
TRUE_DELTA = 3.14159265e-14
NUMBER = re.compile(r"\d+\.?\d*e-\d+")


@pytest.fixture(scope="module")
def runs(tmp_path_factory, cli):
    """A folder with a campaign, its key, a blind run with an injection and all its files, and that run's output."""
    folder = tmp_path_factory.mktemp("blinding")
    simulation = small_campaign(purposes=("a_d11",), instrument={"delta": TRUE_DELTA, "k2c": 0})
    simulation.write(folder / "campaign")
    priors = known(simulation.truth, but=("delta_x", "delta_z", "offcentring_x", "offcentring_z", "a_d11", "k2d"))
    lines = ['folder = "campaign"', *(f"priors.{name}.value = {prior['value']!r}" for name, prior in priors.items())]
    (folder / "campaign.toml").write_text("\n".join(lines))
    flags = ("--blind", folder / "secret.key", "--export", "--workers", 1)
    done = cli("run", folder / "campaign.toml", "--out", folder / "blind", *flags)
    return folder, done.stdout + done.stderr


def numbers_in(path):
    """Every number in scientific notation that a text file holds, or every small table of an HDF5 file."""
    if path.suffix != ".h5":
        return [float(number) for number in NUMBER.findall(path.read_text(encoding="utf-8"))]
    with h5py.File(path) as file:
        return [*file["subtracted"][:], *(value for value in file.attrs.values() if isinstance(value, float))]


def holds(numbers, secret):
    return bool(np.isclose(np.abs(numbers), abs(secret), rtol=2e-6, atol=0).any())


@pytest.mark.slow
def test_nothing_that_a_blind_run_writes_or_prints_holds_the_offset_or_the_true_delta(runs):
    folder, printed = runs
    key = read_key(folder / "secret.key")
    result = mc.load_result(folder / "blind")
    blind = result.parameters["delta_x"]
    assert abs(blind.value - TRUE_DELTA) > 10 * blind.sigma
    files = [path for path in (folder / "blind").rglob("*") if path.is_file()]
    assert {path.suffix for path in files} >= {".json", ".html", ".h5", ".jsonl"}
    for path in files:
        numbers = numbers_in(path)
        assert not any(holds(numbers, secret) for secret in (key.offset, TRUE_DELTA, blind.value - key.offset)), path
        assert key.secret.encode() not in path.read_bytes()
    assert not {"delta_x", "delta_z"} & result.truth.keys() and "a_d11" in result.truth
    for text in (printed, (folder / "blind" / "report.html").read_text(encoding="utf-8")):
        assert not any(f"{abs(secret):.3e}" in text for secret in (key.offset, TRUE_DELTA))
    # The control: the same search finds both in the files of the unblinded result.
    mc.unblind(folder / "blind", folder / "secret.key", out=folder / "control")
    assert all(holds(numbers_in(folder / "control" / "result.json"), secret) for secret in (key.offset, TRUE_DELTA))


@pytest.mark.slow
def test_every_output_says_that_it_is_blind(runs):
    folder, printed = runs
    result = mc.load_result(folder / "blind")
    assert printed.count("BLIND δ = ") == 1
    assert "<h1>BLIND δ" in (folder / "blind" / "report.html").read_text(encoding="utf-8")
    assert result.blind and "BLIND" in repr(result).splitlines()[0] and "<strong>BLIND" in result._repr_html_()
    for product in (folder / "blind" / "products").iterdir():
        with h5py.File(product) as file:
            assert file.attrs["blind"]


@pytest.mark.slow
def test_no_limits_are_derived_from_a_blind_result(runs, call):
    assert "unblind" in call("limits", runs[0] / "blind", status=2).err


@pytest.mark.slow
def test_the_unblinded_result_equals_an_open_run_and_records_the_unblinding(runs):
    folder, _ = runs
    blind = mc.load_result(folder / "blind")
    opened = mc.unblind(folder / "blind", folder / "secret.key", out=folder / "unblinded")
    plain = mc.run(folder / "campaign.toml")
    for name, estimate in plain.parameters.items():
        assert opened.parameters[name].value == approx(estimate.value, abs=0.02 * estimate.sigma)
        assert opened.parameters[name].sigma == approx(estimate.sigma, rel=0.01)
    assert [test.p_value for test in blind.null_tests] == approx([test.p_value for test in plain.null_tests], abs=0.03)
    segment = opened.sessions[-1].parameters["delta_x"]
    assert segment.value == approx(plain.sessions[-1].parameters["delta_x"].value, abs=0.02 * segment.sigma)
    stored = mc.load_result(folder / "unblinded")
    assert not stored.blind and stored.blinding.unblinded.settings == blind.settings
    assert "BLIND" not in repr(stored) and stored.truth["delta_x"] == TRUE_DELTA


@pytest.mark.slow
def test_a_blind_result_is_repeated_only_with_its_key_and_stays_blind(runs, call, tmp_path):
    folder, _ = runs
    stored = folder / "blind" / "result.json"
    before = (folder / "secret.key").read_bytes()
    assert "--key" in call("run", stored, "--out", tmp_path, status=2).err
    for analyse in (mc.scan_campaign, lambda path: mc.load_campaign(path).run()):
        with pytest.raises(mc.InputError, match="blind"):
            analyse(stored)
    assert "does not exist" in call("run", stored, "--out", tmp_path, "--blind", tmp_path / "new.key", status=2).err
    flags = ("--key", folder / "secret.key", "--inject", 2e-14, "--workers", 1)
    printed = call("run", stored, "--out", tmp_path, *flags).out
    repeated, first = mc.load_result(tmp_path), mc.load_result(stored).parameters["delta_x"]
    assert repeated.blind and "BLIND δ" in printed and (folder / "secret.key").read_bytes() == before
    assert (repeated.injection.without, repeated.injection.recovered) == (approx(first.value), approx(2e-14, rel=0.01))
    opened = mc.unblind(repeated, folder / "secret.key")
    assert opened.injection.without == approx(TRUE_DELTA, abs=4 * first.sigma)


@pytest.mark.slow
def test_unblinding_refuses_another_key_an_open_result_and_the_blind_folder(runs, call, tmp_path):
    folder, _ = runs
    blind, key = folder / "blind", folder / "secret.key"
    create_key(tmp_path / "other.key", 1e-15)
    assert "not the key" in call("unblind", blind, "--key", tmp_path / "other.key", "--out", tmp_path, status=2).err
    assert "another folder" in call("unblind", blind, "--key", key, "--out", blind, status=2).err
    with pytest.raises(mc.InputError, match="unblinded already"):
        mc.unblind(mc.unblind(blind, key), key)
    edited = json.loads(key.read_text()) | {"expected_sigma": 1e-12}
    (tmp_path / "edited.key").write_text(json.dumps(edited))
    with pytest.raises(mc.InputError, match="not the key"):
        mc.unblind(blind, tmp_path / "edited.key")


def test_a_file_that_is_no_key_is_refused_and_left_as_it_is(campaign, tmp_path):
    (tmp_path / "notes.txt").write_text("my notes")
    with pytest.raises(mc.InputError, match="not a key file"):
        mc.run(campaign.sessions, blind=tmp_path / "notes.txt")
    assert (tmp_path / "notes.txt").read_text() == "my notes"


def test_keys_have_offsets_of_either_sign_and_of_many_sigmas(tmp_path):
    offsets = np.array([create_key(tmp_path / f"{number}.key", 2e-15).offset for number in range(60)]) / 2e-15
    assert np.abs(offsets).min() >= 20 and offsets.min() < -40 and offsets.max() > 40
    assert create_key(tmp_path / "0.key", 5e-15).offset == approx(offsets[0] * 2e-15)


@pytest.mark.slow
def test_blinding_an_open_result_does_not_say_how_far_delta_has_moved(runs, tmp_path):
    folder, _ = runs
    earlier = mc.run(folder / "campaign.toml", **FAST)
    evolve(earlier, plugins={**earlier.plugins, "numpy": "0.1"}).save(tmp_path)
    repeated = mc.run(tmp_path / "result.json", blind=folder / "secret.key")
    (message,) = (one.message for one in repeated.diagnostics if one.code == "versions-changed")
    assert "moved" not in message


@pytest.mark.slow
def test_frozen_values_are_still_found_under_the_hidden_offset(runs):
    simulation = small_campaign(purposes=(), science=1)
    (session,) = simulation.sessions
    frozen = session["half_difference"].copy()
    frozen[5000:5400] = frozen[5000]
    sessions = [evolve(session, channels={**session.channels, "half_difference": frozen})]
    result = mc.run(sessions, priors=known(simulation.truth), blind=runs[0] / "secret.key")
    assert "frozen" in [event.kind for event in result.sessions[0].events]
