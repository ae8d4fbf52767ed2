"""Campaign files, and results on disk."""

import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

import microscope_core as mc
from microscope_core.io.files import atomic
from microscope_core.io.mission.campaign_file import read_campaign
from microscope_core.io.stored.results import save_result

TEXT = """# Réglages
folder = '{folder}'
estimator = "adam"
max_passes = 4
[mask]
after = 20
[priors]
k2c = {{ value = 10, sigma = 500.0 }}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "retype",
    [
        str,
        lambda t: t.replace("\n", "\r\n"),
        lambda t: t.replace("max_passes", "Max-Passes").replace("[mask", "[ MASK"),
    ],
)
def test_a_campaign_file_is_read_in_any_encoding_line_ending_or_key_spelling(
    campaign_folder, tmp_path, encoding, retype
):
    (tmp_path / "c.toml").write_bytes(retype(TEXT).format(folder=campaign_folder).encode(encoding))
    campaign = read_campaign(tmp_path / "c.toml")
    settings = campaign.settings
    assert (len(campaign.sessions), settings.max_passes, settings.mask.after, settings.priors["k2c"].sigma) == (
        8,
        4,
        20,
        500,
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_passes", "max_pases", r"c\.toml: Unknown key 'max_pases'. Did you mean max_passes\?"),
        ("after", "aftr", r"Did you mean after\? \(at mask\)"),
        ("= 4", "= 2.5", "where a whole number belongs"),
        ("max_passes = 4", 'joint = "false"', "where true or false belongs"),
        ("max_passes = 4", "format = 2", "this release reads format 1"),
        ("max_passes = 4", 'propagate = "exact"', "choose from none, analytic, monte-carlo"),
        ("500.0", "-1.0", "sigma is -1.0"),
        ("500.0", "500,0", "not valid TOML"),
        ("k2c", "k3c", "No parameter is named 'k3c'"),
        ('"adam"', '"eve"', "Known: adam, karma, .*mecm, .*ols"),
        ("[mask]", "[[sessions]]\npath = 'nowhere'\n[mask]", "nowhere does not exist"),
        ("[mask]", "[[sessions]]\npath = '.'\npurposes = ['tea']\n[mask]", "No calibration is named 'tea'"),
        ("[mask]", "[[sessions]]\npath = '.'\nsegments = [[0, 0.6], [0.5, 1]]\n[mask]", "overlap"),
        ("[mask]", "[[sessions]]\npath = '.'\n[[sessions]]\npath = '.'\n[mask]", "count its data twice"),
    ],
)
def test_a_mistake_in_a_campaign_file_is_refused_with_its_cause(campaign_folder, tmp_path, old, new, message):
    (tmp_path / "c.toml").write_text(TEXT.replace(old, new).format(folder=campaign_folder), encoding="utf-8")
    with pytest.raises(mc.InputError, match=message):
        mc.run(tmp_path / "c.toml")


def test_a_saved_result_loads_unchanged(result, tmp_path):
    save_result(result, tmp_path)
    assert mc.load_result(tmp_path) == result


def test_ctrl_c_leaves_the_earlier_file_whole(tmp_path):
    atomic.write_text(tmp_path / "result.json", "old")
    with pytest.raises(KeyboardInterrupt), atomic.atomic_file(tmp_path / "result.json") as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result.json", "old")]


def test_a_kill_leaves_the_earlier_file_whole(result, tmp_path):
    save_result(result, tmp_path)
    script = """
import os, signal, sys, pathlib, attrs, microscope_core as mc
from microscope_core.io.stored.results import save_result
os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
save_result(attrs.evolve(mc.load_result(sys.argv[1]), seed=9), pathlib.Path(sys.argv[1]))
"""
    assert subprocess.run([sys.executable, "-c", script, tmp_path], check=False).returncode == -signal.SIGKILL
    assert mc.load_result(tmp_path) == result


@pytest.mark.parametrize("flags", [(), ("--export",)])
@pytest.mark.slow
def test_a_full_disk_leaves_the_earlier_result_whole(campaign_folder, result, tmp_path, cli, flags):
    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    save_result(result, tmp_path)
    session = next(campaign_folder.glob("Session_16_*"))
    done = cli("run", session, "--out", tmp_path, "--estimator", "ols", *flags, status=2, preexec_fn=fill_disk)
    assert "Any earlier file is unchanged" in done.stderr
    assert mc.load_result(tmp_path) == result
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert [path.name for path in files if path.suffix != ".jsonl" and path.name != "checksums.json"] == ["result.json"]


@pytest.mark.slow
def test_input_past_the_size_limits_is_refused_before_it_is_allocated(tmp_path, cli):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (1500 << 20, 1500 << 20))
        resource.setrlimit(resource.RLIMIT_CPU, (20, 20))

    with (tmp_path / "huge.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (400_000_000,)})
        os.truncate(file.fileno(), file.tell() + 8 * 400_000_000)
    (tmp_path / "misdated.csv").write_text("".join(f"{time},1.0\n" for time in (*range(50), 10**9)))
    (tmp_path / "long.toml").write_text("[[sessions]]\npurpose = 'ep'\norbits = 1e6")
    for args, message in (
        (("fit", tmp_path / "huge.npy", "--trend", 0), "the limit is 100,000,000"),
        (("fit", tmp_path / "misdated.csv", "--y", 2, "--time", 1, "--trend", 0), "misdated"),
        (("simulate", tmp_path / "long.toml", "--out", tmp_path / "out"), "the limit is 100,000,000"),
    ):
        assert message in cli(*args, status=2, preexec_fn=cap, env={"OPENBLAS_NUM_THREADS": "1"}).stderr
