"""ADAM against the paper's steps, written out."""

import numpy as np
import pytest
from support import FS, approx, coloured, red_psd, sinusoid

import microscope_core as mc
from microscope_core.builtin.adam import Adam

N, BAND = 6000, (0.19, 0.23)


def problem(y):
    design = np.column_stack([sinusoid(N), np.polynomial.legendre.legvander(np.linspace(-1, 1, N), 2)])
    return mc.Problem(y + design @ [1, 2, 30, 20, 10], design, np.ones(N, bool), FS, bands=(BAND,), drift=(2, 3, 4))


def test_adam_gives_the_fixed_point_of_the_correct_and_refit_loop():
    from microscope_core.numerics import Regression
    from microscope_core.numerics.bands import end_taper

    given = problem(coloured(red_psd, N, np.random.default_rng(0)))
    fit, size = Adam().fit(given, None), Regression.of(given).padded_size()
    frequencies, taper = np.abs(np.fft.fftfreq(size, 1 / FS)), end_taper(N, Adam().taper)
    inside = (frequencies >= BAND[0]) & (frequencies <= BAND[1])

    def weighted(values, bins):
        modes = (np.fft.fft(values.T * taper, size) / np.sqrt(fit.psd(frequencies))).T[bins]
        return np.concatenate([modes.real, modes.imag])

    values = np.zeros(5)
    for _ in range(30):
        corrected = given.y - given.design @ values
        for columns, bins in ((slice(0, 2), inside), (slice(2, 5), ~inside)):
            values[columns] += np.linalg.lstsq(weighted(given.design[:, columns], bins), weighted(corrected, bins))[0]
    assert np.abs((fit.values - values) / fit.sigmas).max() < 1e-3
    assert fit.chi2 / fit.dof == approx(1, abs=0.3)


def test_a_line_outside_the_bands_changes_nothing():
    noise = coloured(red_psd, N, np.random.default_rng(1))
    clean, lined = (Adam().fit(problem(noise + size * sinusoid(N, 1.1)[:, 0]), None) for size in (0, 5))
    assert np.abs((lined.values - clean.values) / clean.sigmas)[:2].max() < 0.1


def test_bands_without_a_bin_are_refused():
    given = problem(coloured(red_psd, N, np.random.default_rng(2)))
    with pytest.raises(mc.AnalysisError, match="Widen"):
        Adam().fit(
            mc.Problem(given.y, given.design, given.valid, FS, bands=((0.2101, 0.21011),), drift=(2, 3, 4)), None
        )


def test_the_papers_bands_keep_each_signal_and_the_drift_from_what_lies_elsewhere():
    design = np.column_stack([sinusoid(N), sinusoid(N, 0.42), np.ones(N), np.linspace(-1, 1, N) ** 3])
    noise = coloured(red_psd, N, np.random.default_rng(1))
    given = mc.Problem(noise, design, np.ones(N, bool), FS, bands=(BAND, (0.4, 0.44)), drift=(4, 5))
    ours, papers = Adam().fit(given, None), Adam(signal_bands="own", drift_limit=0.1).fit(given, None)
    assert papers.values[:4] == approx(ours.values[:4], abs=0.05 * ours.sigmas[:4].min())

    def response(fit, row, low, high):
        frequencies = np.fft.rfftfreq(N, 1 / FS)
        return np.linalg.norm(np.fft.rfft(fit.weights[row, :N])[(frequencies > low) & (frequencies < high)])

    assert response(papers, 5, 0.12, 0.18) < 0.2 * response(ours, 5, 0.12, 0.18)
    # A signal with a weak part in the other band is fitted there only by default.
    design[:, 0] += 0.1 * sinusoid(N, 0.43)[:, 0]
    ours, papers = Adam().fit(given, None), Adam(signal_bands="own").fit(given, None)
    assert response(papers, 0, 0.425, 0.435) < 0.05 * response(ours, 0, 0.425, 0.435)
