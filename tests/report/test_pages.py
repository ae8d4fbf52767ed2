"""The pages and figures, without a browser."""

from html import escape

import pytest
from attrs import evolve
from matplotlib.figure import Figure
from support import FAST

import microscope_core as mc
from microscope_core.cli.results import print_result
from microscope_core.io.stored.results import save_result
from microscope_core.report import figures

HOSTILE = "=<script>x</script>[bold]$\\a^$_"


@pytest.mark.slow
@pytest.mark.draws_report
def test_markup_in_names_is_escaped_on_the_terminal_and_the_page(campaign, tmp_path, call, capsys):
    class Term:
        name, role, channels, parameters = HOSTILE, "signal", ("gravity",), (mc.Parameter(HOSTILE, HOSTILE),)

        def partials(self, session, values):
            return {HOSTILE: session["gravity"][0] ** 3}

        def value(self, session, values):
            return values[HOSTILE] * session["gravity"][0] ** 3

    session = evolve(campaign.sessions[-1], name=f"{HOSTILE}_EPR_\x1b[2J")
    result = mc.run([session], **FAST, signals=[Term()], out=tmp_path, export=True)
    print_result(result)
    printed = capsys.readouterr().out
    assert printed.count(HOSTILE) >= 3
    assert "\x1b" not in printed
    call("report", tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page + result._repr_html_()
    assert page.count(f">{escape(HOSTILE)}</text>") >= 4
    assert len(list(tmp_path.glob("products/*.h5"))) == 1


@pytest.mark.parametrize("name", ["segments", "budget", "precision", "passes", "spectra", "terms", "drift", "whitened"])
def test_a_figure_draws_on_the_axes_given_and_labels_them(result, name):
    ax, draw = Figure().subplots(), getattr(figures, name)
    assert draw(result.sessions[-1] if draw.__module__.endswith("session") else result, ax) is ax
    assert ax.get_xlabel()
    assert ax.lines


@pytest.mark.slow
@pytest.mark.draws_report
def test_a_run_without_an_ep_session_still_has_a_page(campaign, tmp_path, call):
    save_result(mc.run(campaign.sessions[:1], **FAST), tmp_path)
    call("report", tmp_path)
    assert "δ was not measured" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_foreign_or_newer_result_is_refused(tmp_path, call):
    assert "holds neither" in call("report", tmp_path, status=2).err
    for text, message in (("{", "not valid JSON"), ("[]", "no format version"), ('{"format": 2}', "Upgrade")):
        (tmp_path / "result.json").write_text(text)
        assert message in call("report", tmp_path, status=2).err
