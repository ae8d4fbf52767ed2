"""Consoles that are not Unicode, as Windows gives to a redirected command."""

import io
import re
import sys

import pytest

from microscope_core.cli import main
from microscope_core.cli.spelling import spell_out

NARROW = ["cp1252", "ascii"]


@pytest.fixture
def on_console(monkeypatch):
    """Run a command here, and return the bytes of its standard output and standard error."""

    def run(encoding, *args, terminal=False):
        class Screen(io.BytesIO):
            def isatty(self):
                return terminal

        streams = [io.TextIOWrapper(Screen(), encoding) for _ in range(2)]
        with monkeypatch.context() as patch:
            patch.setattr(sys, "argv", ["microscope", *map(str, args)])
            patch.setattr(sys, "stdout", streams[0])
            patch.setattr(sys, "stderr", streams[1])
            with pytest.raises(SystemExit):
                main()
            sys.stdout.flush()
            return [stream.buffer.getvalue() for stream in streams]

    return run


@pytest.fixture
def table(tmp_path):
    rows = "".join(f"{t},{'' if t == 5 else t * t % 7}\n" for t in range(200))
    (tmp_path / "in.csv").write_text(f"time,Δ höhe 高 m/s²\n{rows}", encoding="utf-8")
    return tmp_path / "in.csv", "--time", "1", "--y", "2"


@pytest.mark.parametrize(
    ("text", "encoding", "expected"),
    [
        ("δ = (1.0 ± 0.1)e-14", "cp1252", "delta = (1.0 +/- 0.1)e-14"),
        ("χ² = 3, beyond 6σ", "cp1252", "chi^2 = 3, beyond 6 sigma"),
        ("m s⁻²/√Hz, Ω̇, λ, 2 µm", "ascii", "m s^-2/sqrt(Hz), Omega_dot, lambda, 2 um"),
        ("Eötvös", "cp1252", "Eötvös"),
        ("Eo\u0308tvös 高", "ascii", r"Eotvos \u9ad8"),
    ],
)
def test_notation_is_spelt_out_in_the_characters_of_the_encoding(text, encoding, expected):
    assert spell_out(text, encoding) == expected


@pytest.mark.parametrize("encoding", NARROW)
def test_help_and_errors_are_spelt(on_console, encoding):
    assert b"errors in delta" in b" ".join(on_console(encoding, "run", "--help")[0].split())
    assert b"sigma.csv" in on_console(encoding, "fit", "σ.csv")[1]


@pytest.mark.parametrize("encoding", NARROW)
def test_table_columns_stay_aligned_when_symbols_are_spelt_out(on_console, table, encoding):
    printed = on_console(encoding, "fit", *table, "--trend", "0", "--estimator", "ols")[0]
    header, _, row, *_ = printed.decode(encoding).splitlines()
    assert "sigma" in header
    assert [bar.start() for bar in re.finditer(r"\|", header)] == [bar.start() for bar in re.finditer(r"\|", row)] != []


@pytest.mark.parametrize("encoding", [*NARROW, "utf-8"])
def test_filled_data_are_utf8(on_console, table, encoding):
    printed = on_console(encoding, "fill", *table, "--method", "linear")[0]
    assert printed.decode().startswith("time,Δ höhe 高 m/s²,filled\n")


def test_filled_data_on_a_screen_are_spelt(on_console, table):
    printed = on_console("cp1252", "fill", *table, "--method", "linear", terminal=True)[0]
    assert printed.decode("cp1252").startswith(r"time,Delta höhe \u9ad8 m/s^2,filled")


@pytest.mark.slow
@pytest.mark.parametrize("encoding", NARROW)
def test_a_run_prints_its_headline_in_plain_ascii(cli, campaign_folder, tmp_path, encoding):
    fast = ("--estimator", "adam", "--gapfill", "linear", "--no-mask")
    done = cli("run", campaign_folder, "--out", tmp_path, *fast, env={"PYTHONIOENCODING": encoding})
    assert re.search(
        r"^delta = \(\S+ \+/- \S+ stat \+/- \S+ syst\)e-1\d(, syst INCOMPLETE.*)?$", done.stdout, re.MULTILINE
    )
    assert "chi^2 = " in done.stdout
    assert (done.stdout + done.stderr).isascii()
    assert not set("?\\") & set(done.stdout + done.stderr)
