"""The paper's studies with fewer draws; docs/validation.md has them in full."""

import pytest
from support import rms

import microscope_core as mc

pytestmark = pytest.mark.slow


def test_correcting_the_other_parameters_removes_the_bias_of_the_offcentring():
    uncorrected, corrected = mc.compare("paper-bias", seeds=200, workers=1).rows
    assert abs(uncorrected.bias.value) > 20 * uncorrected.bias.error
    assert abs(corrected.bias.value) < 3 * corrected.bias.error
    assert 0.8 < corrected.pull_rms.value < 1.2


def test_the_table_1_study_is_unbiased_and_meets_the_required_precisions():
    study = mc.compare("paper-table", seeds=12, workers=1)
    final = [row for row in study.rows if row.method == "propagated"]
    assert not study.failures
    assert len(final) == 11
    assert 0.8 < rms([row.pull_rms.value for row in final]) < 1.2
    for row in final:
        assert abs(row.bias.value) < 3.5 * row.sigma.value / 12**0.5
        assert row.required is None or row.sigma.value < row.required
    assert max(row.pull_rms.value for row in study.rows if row.method == "propagated, pass 1") > 5
    assert any(row.method == "not propagated, pass 5" for row in study.rows)


def test_correcting_before_filling_gives_a_smaller_error_than_filling_first():
    sigmas = {row.method: row.sigma.value for row in mc.compare("paper-order", seeds=2, workers=1).rows}
    assert len(sigmas) == 8
    assert sigmas["correct, mask, fill"] < sigmas["mask and fill at N1a, correct"]
