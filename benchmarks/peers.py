"""Two public tools on the same problem. Each is told the noise, which ours must learn."""

import numpy as np
from scipy import fft

import microscope_core as mc
from benchmarks import yardstick
from benchmarks.measure import fft_time, in_fresh_process, peak_gigabytes, print_header, print_row, timed
from microscope_core.data.arrays import Floats
from microscope_core.numerics import burg
from microscope_core.series.methods import one_thread

_SAMPLES, _ORDER, _FS = 47_568, 64, 4.0


def _gaplike(y: Floats, design: Floats) -> tuple[float, float]:
    from gaplike import cg

    size = fft.next_fast_len(len(y) + 2048, real=True)
    eigenvalues = yardstick.reference().design_psd(np.abs(fft.fftfreq(size, 1 / _FS))) * _FS / 2
    observed = np.flatnonzero(np.isfinite(y))
    weighted = np.array([cg.solve(eigenvalues, observed, column, rtol=1e-6)[0] for column in design[observed].T])
    covariance = np.linalg.inv(weighted @ design[observed])
    return float((covariance @ weighted @ y[observed])[0]), float(covariance[0, 0] ** 0.5)


def _sarimax(y: Floats, design: Floats) -> tuple[float, float]:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    valid, scale = np.isfinite(y), float(np.nanstd(y))
    model = burg(np.nan_to_num(y) / scale, valid, _ORDER, select=False)
    whitened = []
    for row in (*design.T, y):
        size = row[valid].std()
        state = SARIMAX(np.where(valid, row / size, np.nan), order=(_ORDER, 0, 0))
        state.ssm.set_conserve_memory(memory_no_predicted=True, memory_no_filtered=True, memory_no_smoothing=True)
        filtered = state.filter(np.r_[-model.polynomial[1:], model.variance], return_ssm=True)
        whitened.append(
            filtered.forecasts_error[0, valid] / np.sqrt(filtered.forecasts_error_cov[0, 0, valid]) * size / scale
        )
    rows = np.array(whitened)
    covariance = np.linalg.inv(rows[:-1] @ rows[:-1].T)
    return float((covariance @ rows[:-1] @ rows[-1])[0]), float(covariance[0, 0] ** 0.5)


def _measure(method: str) -> list[str]:
    cases, whole = yardstick.reference(), yardstick.make("crackles", 0)
    case = cases.Case(whole.y[:_SAMPLES], whole.design[:_SAMPLES], whole.valid[:_SAMPLES], whole.psd)

    def ours(y: Floats, design: Floats) -> tuple[float, float]:
        name, _, solver = method.partition(" solver=")
        fit = mc.fit(y, design, _FS, name, options={"solver": solver} if solver else {})
        return float(fit.values[0]), float(fit.sigmas[0])

    work = {"gaplike": _gaplike, "statsmodels SARIMAX": _sarimax}.get(method, ours)
    mc.fit(case.y[:2000], case.design[:2000], _FS, "karma")  # imports
    with one_thread():
        (value, sigma), seconds = timed(lambda: work(case.y, case.design))
        memory = peak_gigabytes()
        best, bound = (found[0] for found in cases.best_fit(case))
    return [
        f"{seconds / fft_time(_SAMPLES):,.0f}",
        f"{memory:.2f}",
        f"{(value - best) / bound:+.2f}",
        f"{sigma / bound:.2f}",
    ]


def run() -> None:
    columns = ("method", "FFT times", "peak GB", "(value − best)/best σ", "σ ratio")
    print_header("Beside other tools, on two orbits of crackles", columns)
    for method in ("mecm", "karma", "karma solver=kalman", "gaplike", "statsmodels SARIMAX"):
        print_row([method, *in_fresh_process(_measure, method)])
