"""Damaged packages beside ours, and the user's Matplotlib settings, stop no command."""

import os

import matplotlib
import numpy as np
import pytest


@pytest.fixture
def damaged_site(tmp_path):
    """The environment of a process whose path starts with a malformed package, and with empty leftovers of ours."""
    site = tmp_path / "site"
    for name in ("broken-1.0", "microscope_core-0.0.1", "microscope_gapfill_mecm-0.0.1"):
        (site / f"{name}.dist-info").mkdir(parents=True)
    (site / "broken-1.0.dist-info" / "METADATA").write_text("Name: broken\nVersion: 1.0\n")
    (site / "broken-1.0.dist-info" / "entry_points.txt").write_text("[console_scripts]\nno equals sign\n")
    return {"PYTHONPATH": os.pathsep.join([str(site), os.environ.get("PYTHONPATH", "")]), "MPLBACKEND": "absent"}


@pytest.mark.slow
def test_damaged_metadata_hide_no_plugin(cli, damaged_site):
    listed = cli("plugins", env=damaged_site)
    assert "mecm" in listed.stdout and not listed.stderr


@pytest.mark.slow
def test_a_run_writes_its_cache_and_report_beside_damaged_metadata(cli, damaged_site, tmp_path):
    from support import small_campaign

    small_campaign(purposes=(), science=1).write(tmp_path / "campaign")
    cli("run", tmp_path / "campaign", "--out", tmp_path / "out", "--workers", 1, env=damaged_site)
    assert list(tmp_path.glob("out/kept/*")) and (tmp_path / "out" / "report.html").is_file()


@pytest.mark.slow
@pytest.mark.parametrize("command", ["fit", "limits"])
def test_the_users_matplotlib_settings_do_not_change_a_plot(call, tmp_path, command):
    np.save(tmp_path / "y.npy", np.random.default_rng(0).standard_normal(200))
    flags = {
        "fit": (tmp_path / "y.npy", "--frequency", 0.1, "--noise", "white"),
        "limits": ("--delta", 0, "--sigma", 1e-15),
    }[command]
    call(command, *flags, "--plot", tmp_path / "plain.png")
    with matplotlib.rc_context({"text.usetex": True, "font.size": 60, "savefig.transparent": True}):
        call(command, *flags, "--plot", tmp_path / "other.png")
    assert (tmp_path / "other.png").read_bytes() == (tmp_path / "plain.png").read_bytes()
