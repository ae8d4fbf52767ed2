"""Hard input gets the right answer or a plain refusal."""

import numpy as np
import pytest
from support import FS, coloured, gappy, red_psd, sinusoid

import microscope_core as mc

N, TRUTH = 2000, np.array([2.0, -1.0])
DESIGN, INDEX = sinusoid(N), np.arange(N)
SIGNAL, NOISE = DESIGN @ TRUTH, coloured(red_psd, N, np.random.default_rng(0))
SCATTERED = ~gappy(N, np.random.default_rng(1))
METHODS = [("mecm", None), ("karma", None), ("adam", "inpainting"), ("adam", "icon")]
HARD = {
    "gaps at both ends": (NOISE, (INDEX < 300) | (INDEX > 1700)),
    "every second sample": (NOISE, INDEX % 2 == 0),
    "a gap longer than the rest": (NOISE, (INDEX > 200) & (INDEX < 1750)),
    "a spectrum with zeros": (coloured(lambda f: 1.0 * (f < 0.8), N, np.random.default_rng(2)), SCATTERED),
    "a zero at zero frequency": (np.diff(NOISE, 2, prepend=[0, 0]), SCATTERED),
    "a random walk": (np.cumsum(NOISE), SCATTERED),
    "an offset with no regressor": (NOISE + 1e6, SCATTERED),
}
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize("name", HARD)
def test_hard_gaps_and_spectra_give_the_true_values_within_their_errors(name, method):
    noise, missing = HARD[name]
    try:
        fit = mc.fit(np.where(missing, np.nan, SIGNAL + noise), DESIGN, FS, *method)
    except mc.AnalysisError as error:  # a filler cannot tell a frequency from its alias
        assert (name, method[0]) == ("every second sample", "adam")
        assert "erases" in str(error)
        return
    assert fit.converged
    assert np.abs((fit.values - TRUTH) / fit.sigmas).max() < 4
    assert fit.sigmas.max() < 0.3


@pytest.mark.parametrize("method", [*METHODS, ("ols", None)], ids=str)
def test_noise_free_and_constant_data_are_fitted_exactly_and_say_so(method):
    for y, design, values in (
        (SIGNAL, DESIGN, TRUTH),
        (np.full(N, 7.0), np.ones((N, 1)), [7]),
        (0 * SIGNAL, DESIGN, 0),
    ):
        fit = mc.fit(np.where(SCATTERED, np.nan, y), design, FS, *method)
        np.testing.assert_allclose(fit.values, values, atol=1e-12)
        assert "rounding" in fit.notes[-1]


@pytest.mark.parametrize("method", ["mecm", "karma", "inpainting", "icon", "linear"])
def test_constant_data_are_filled_with_the_constant(method):
    np.testing.assert_allclose(mc.fill(np.where(SCATTERED, np.nan, 7.0), FS, method), 7)


@pytest.mark.parametrize("method", ["mecm", "karma", "inpainting", "icon", "linear", "zero"])
@pytest.mark.parametrize("y", [[np.nan, 1.0], [1.0, np.nan, 3.0], [1.0, 2.0, np.nan, 0.0, 5.0, 1.0]])
def test_a_very_short_series_is_filled_or_refused(method, y):
    try:
        assert np.isfinite(mc.fill(y, FS, method)).all()
    except mc.AnalysisError as error:
        assert not isinstance(error, mc.PluginError)
        assert "valid samples" in str(error)


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(
    ("y", "design", "message"),
    [
        (np.full(N, np.nan), DESIGN, "Every sample"),
        (NOISE[:12], DESIGN[:12], "too short"),
        (NOISE[:2], DESIGN[:2], "cannot determine 2 parameters"),
        (NOISE, DESIGN[:, [0, 1, 0]], "tell apart column 0, column 2"),
        (NOISE, np.c_[DESIGN, DESIGN.sum(axis=1)], "collinear"),
        (NOISE, np.c_[DESIGN, np.full(N, np.nan)], "missing in column 2"),
        (np.where(SCATTERED, np.nan, NOISE), np.c_[DESIGN, SCATTERED], "cannot determine column 2"),
        (NOISE, DESIGN[1:], "design has shape"),
        (NOISE + 1j, DESIGN, "real numbers"),
        (NOISE * 1e200, DESIGN, "Rescale"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_input_is_refused_with_its_cause_and_no_plugin_is_blamed(y, design, message, method):
    with pytest.raises(mc.MicroscopeError, match=message) as raised:
        mc.fit(y, design, FS, *method)
    assert not isinstance(raised.value, mc.PluginError)


def test_infinite_and_masked_values_and_nan_regressors_are_gaps():
    y = SIGNAL + NOISE
    expected = mc.fit(np.where(SCATTERED, np.nan, y), DESIGN, FS, "ols").values
    for args in (
        (np.where(SCATTERED, -np.inf, y), DESIGN),
        (np.ma.array(y + 1e9 * SCATTERED, mask=SCATTERED), DESIGN),
        (y + 1e9 * SCATTERED, np.where(SCATTERED[:, None], np.nan, DESIGN)),
    ):
        np.testing.assert_allclose(mc.fit(*args, FS, "ols").values, expected)


def test_a_fit_that_did_not_converge_says_so(caplog):
    fit = mc.fit(np.where(SCATTERED, np.nan, NOISE), DESIGN, FS, "mecm", options={"max_iterations": 1})
    assert not fit.converged
    assert "did not converge" in fit.notes[0]
    assert "did not converge" in caplog.text
