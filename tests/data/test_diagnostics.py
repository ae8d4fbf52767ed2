"""The verdict follows from the diagnostics' severities, whichever form a program uses to change them."""

import json
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from attrs import evolve

import microscope_core as mc
from microscope_core.data.codes import Code
from microscope_core.io.stored.results import save_result

DOUBT = mc.Diagnostic("few-samples", "doubt", "There are too few samples.")
NOTE = mc.Diagnostic("remark", "note", "Other programs are not to be trusted.")


@pytest.fixture(params=["fit", "scan"])
def answer(request):
    y = np.random.default_rng(0).standard_normal(500)
    found = mc.fit(y, np.ones((500, 1))) if request.param == "fit" else mc.scan(y, None, frequencies=[0.3])
    return evolve(found, diagnostics=(NOTE,))


def test_the_words_of_a_message_do_not_affect_the_verdict(answer, result):
    assert answer.trusted
    assert evolve(result, diagnostics=(NOTE,)).trusted


def test_a_doubt_comes_first_and_shows_in_the_sentences(answer):
    doubted = evolve(answer, diagnostics=(NOTE, DOUBT))
    assert (doubted.trusted, doubted.doubts, doubted.notes) == (False, (DOUBT.message,), (DOUBT.message, NOTE.message))
    assert evolve(doubted, diagnostics=()).trusted
    assert evolve(evolve(doubted)).diagnostics == pickle.loads(pickle.dumps(doubted)).diagnostics == (DOUBT, NOTE)


def test_plain_sentences_still_change_the_verdict_and_the_other_codes_survive(answer):
    doubted = evolve(answer, doubts=("A cause.",))
    assert (doubted.trusted, doubted.doubts, doubted.notes) == (False, ("A cause.",), (NOTE.message,))
    assert doubted.diagnostics == (mc.Diagnostic("method", "doubt", "A cause."), NOTE)
    assert evolve(doubted, doubts=()).diagnostics == (NOTE,)
    assert evolve(answer, notes=(*answer.notes, "More.")).diagnostics == (
        NOTE,
        mc.Diagnostic("method", "note", "More."),
    )


def test_a_fit_that_copies_the_sentences_of_another_keeps_its_verdict():
    fit = evolve(mc.fit(np.arange(50.0) % 3, np.ones((50, 1)), estimator="ols"), diagnostics=(DOUBT,))
    copy = mc.Fit(fit.values, fit.covariance, fit.noise, notes=fit.notes, doubts=fit.doubts)
    assert (copy.trusted, copy.doubts) == (False, fit.doubts)


def test_changing_a_results_warnings_or_verdict_changes_its_diagnostics(result):
    doubted = evolve(result, diagnostics=(DOUBT, *result.diagnostics))
    assert not doubted.trusted
    assert [(one.code, one.doubt) for one in doubted.warnings] == [("few-samples", True), ("prior", False)]
    assert evolve(doubted, warnings=doubted.warnings[1:]) == result
    assert not evolve(result, warnings=doubted.warnings).trusted
    assert not evolve(evolve(result, trusted=False), seed=1).trusted
    assert evolve(doubted, trusted=True).trusted


def test_a_saved_result_keeps_each_severity(result, tmp_path):
    changed = evolve(result, diagnostics=(DOUBT, NOTE))
    save_result(changed, tmp_path)
    assert mc.load_result(tmp_path) == changed
    document = json.loads((tmp_path / "result.json").read_text())
    assert (document["trusted"], [one["severity"] for one in document["diagnostics"]]) == (False, ["doubt", "note"])
    assert not any(key.startswith("_") for key in document)


def test_an_unknown_severity_is_refused():
    with pytest.raises(ValueError, match="severity"):
        mc.Diagnostic("code", "error", "A message.")


def test_the_manual_explains_exactly_the_codes_that_exist():
    page = (Path(__file__).parents[2] / "docs/diagnostics.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^\| `([a-z-]+)` \|", page, re.MULTILINE)) == sorted(Code)
