"""An estimator that returns only public types is treated as the shipped ones are."""

import ast
import re
from pathlib import Path

import attrs
import numpy as np
import pytest
from support import FS, approx, coloured, gappy, known, red_psd, sinusoid, small_campaign

import microscope_core as mc
from microscope_core.numerics.lorentzian_mixture import kalman_filter_for
from microscope_core.registry.discovery import installed_plugins
from microscope_core.registry.methods import resolve
from microscope_core.series.uneven.models import AveragedNoise

ESTIMATORS = sorted(installed_plugins().of_kind("estimator"))
SAMPLES = 500


class Outsider:
    """Another estimator's answer, copied into a plain `Fit`. If `bare`, everything that has a default is left out."""

    def __init__(self, inner, bare=False):
        self.inner = resolve("estimator", inner).instance
        self.handles_gaps = self.inner.handles_gaps
        self.bare = bare

    def __getattr__(self, trait):
        if trait == "inner" or trait.startswith("_"):
            raise AttributeError(trait)
        return getattr(self.inner, trait)

    def fit(self, problem, rng):
        fit = self.inner.fit(problem, rng)
        noise = mc.Spectrum(np.array(fit.noise.frequencies), np.array(fit.noise.density))
        wanted = ["converged", "diagnostics"]
        if not self.bare:
            wanted = [field.name for field in attrs.fields(mc.Fit) if field.kw_only and field.name[0] != "_"]
        return mc.Fit(fit.values, fit.covariance, noise, **{name: getattr(fit, name) for name in wanted})


def series_for(option, seed):
    """Return a sinusoid in red noise with gaps, its design, and the arguments that exercise one option."""
    rng = np.random.default_rng(seed)
    design = sinusoid(SAMPLES)
    noise = coloured(red_psd, SAMPLES, rng)
    arguments = {"fs": FS}
    if option in ("white errors", "scaled errors"):
        sigma = 0.2 * np.exp(rng.normal(0, 0.8, SAMPLES))
        noise = noise + sigma * rng.standard_normal(SAMPLES) if option == "white errors" else noise * sigma * 5
        arguments["sigma"] = sigma
    elif option == "runs":
        labels = np.arange(SAMPLES) * 3 // SAMPLES
        noise = noise * (1 + labels) + labels
        arguments["runs"] = labels
    elif option == "clean":
        noise[rng.choice(SAMPLES, 4)] += [3, -4, 5, -3]
        noise[300:] += 2
        arguments["clean"] = True
    return np.where(gappy(SAMPLES, rng, 4, 10), design @ [0.3, 0.1] + noise, np.nan), design, arguments


def assert_same_answer(outside, shipped):
    assert np.all(np.abs(outside.values - shipped.values) < 0.2 * shipped.sigmas)
    assert outside.sigmas == approx(shipped.sigmas, rel=0.1)
    assert outside.trusted == shipped.trusted


OPTIONS = ("white errors", "scaled errors", "runs", "clean")


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_wrapped_estimator_gives_the_same_fit_and_scan(name):
    """One series has measurement uncertainties, two runs and an outlier, so that each fit takes every path."""
    rng = np.random.default_rng(1)
    design = sinusoid(300)
    sigma = 0.2 * np.exp(rng.normal(0, 0.3, 300))
    labels = np.arange(300) // 150
    y = design @ [0.3, 0.1] + coloured(red_psd, 300, rng) + sigma * rng.standard_normal(300) + labels
    y[40] += 4
    y[200:204] = np.nan
    arguments = {"fs": FS, "sigma": sigma, "runs": labels, "clean": True}
    assert_same_answer(
        mc.fit(y, design, estimator=Outsider(name), **arguments), mc.fit(y, design, estimator=name, **arguments)
    )
    arguments["frequencies"] = [0.21, 0.7]
    assert_same_answer(mc.scan(y, estimator=Outsider(name), **arguments), mc.scan(y, estimator=name, **arguments))


@pytest.mark.parametrize("option", OPTIONS)
def test_values_a_covariance_and_a_spectrum_are_enough(option):
    y, design, arguments = series_for(option, seed=2)
    bare = mc.fit(y, design, estimator=Outsider("mecm", bare=True), **arguments)
    shipped = mc.fit(y, design, **arguments)
    assert np.all(np.abs(bare.values - shipped.values) < 0.2 * shipped.sigmas)
    assert [check.ratio for check in bare.checks] == approx([check.ratio for check in shipped.checks], rel=0.25)
    assert bare.trusted and shipped.trusted


@pytest.mark.slow
@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_wrapped_estimator_gives_the_same_run(name):
    simulation = small_campaign(3, purposes=(), science=1, orbits=0.4, disturbances={"losses": 0, "jitter": 0})
    settings = {"priors": known(simulation.truth)}
    shipped = mc.run(simulation.sessions, name, **settings)
    outside = mc.run(simulation.sessions, Outsider(name), **settings)
    for parameter in ("delta_x", "offcentring_x"):
        expected = shipped.parameters[parameter]
        assert outside.parameters[parameter].value == approx(expected.value, abs=0.2 * expected.sigma)
        assert outside.parameters[parameter].sigma == approx(expected.sigma, rel=0.1)
    assert outside.trusted == shipped.trusted


def uneven_series(seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.exponential(1.0, 250))
    sigma = np.exp(rng.normal(0, 0.5, 250))
    walk = np.cumsum(0.3 * np.sqrt(np.diff(times, prepend=0)) * rng.standard_normal(250))
    design = np.column_stack([np.ones(250), np.cos(0.4 * times), np.sin(0.4 * times)])
    y = design @ [1, 1, 0] + walk + sigma * rng.standard_normal(250)
    y[200] += 12 * sigma[200]
    return y, design, {"times": times, "sigma": sigma, "clean": True}


@pytest.mark.slow
@pytest.mark.parametrize("bare", [False, True])
def test_an_estimator_that_takes_uneven_times_gets_cleaning_checks_and_scans(bare):
    y, design, arguments = uneven_series(3)
    outsider = Outsider(AveragedNoise(), bare)
    fit = mc.fit(y, design, estimator=outsider, **arguments)
    assert_same_answer(fit, mc.fit(y, design, **arguments))
    assert [(event.kind, event.sample) for event in fit.events] == [("outlier", 200)] and fit.checks
    if not bare:
        arguments["frequencies"] = [0.4 / (2 * np.pi), 0.2]
        assert_same_answer(mc.scan(y, estimator=outsider, **arguments), mc.scan(y, **arguments))


def test_an_estimator_that_does_not_take_uneven_times_is_refused():
    y, design, arguments = uneven_series(3)
    with pytest.raises(mc.InputError, match="needs an even grid"):
        mc.fit(y, design, estimator=Outsider("mecm"), **arguments)


@pytest.mark.parametrize("index", [-1.0, -2.0, -3.0])
def test_the_kalman_filter_of_a_spectrum_has_the_covariance_of_that_spectrum(index):
    """The variance of a sinusoid's amplitude is S(f)/duration, here on even times, where that is known."""
    frequencies = np.geomspace(1e-4, 0.5, 300)
    spectrum = mc.Spectrum(frequencies, 2 * (1 + (frequencies / 0.05) ** index))
    times = np.arange(2000.0)
    solver = kalman_filter_for(spectrum, times, np.ones(2000, bool), 1.0, None)
    for frequency in (0.01, 0.05, 0.2):
        whitened = solver.innovations(np.cos(2 * np.pi * frequency * times)[None] * np.hanning(2000))
        assert np.sum(np.hanning(2000) ** 2) / np.sum(whitened**2) == approx(spectrum(frequency), rel=0.15)


@pytest.mark.slow
def test_a_plugins_own_likelihood_decides_what_the_uncertainties_mean():
    class PrefersScaling(Outsider):
        def fit(self, problem, rng):
            return attrs.evolve(super().fit(problem, rng), log_likelihood=0.0 if problem.errors is None else -1e6)

    y, design, arguments = series_for("white errors", seed=2)
    assert mc.fit(y, design, estimator=Outsider("mecm"), **arguments).white_variances is not None
    assert mc.fit(y, design, estimator=PrefersScaling("mecm"), **arguments).white_variances is None


def test_a_method_can_decline_a_problem():
    class Choosy(Outsider):
        def declines(self, problem):
            return None if problem.valid.all() else "It needs every sample."

    class ChoosyFiller:
        def declines(self, series):
            return "The gaps are too long."

        def fill(self, series, rng):
            raise AssertionError("must not be called")

    y, design, _ = series_for("plain", seed=1)
    assert mc.fit(np.nan_to_num(y), design, estimator=Choosy("ols")).converged
    with pytest.raises(mc.InputError, match=r"cannot take these data\. It needs every sample"):
        mc.fit(y, design, estimator=Choosy("ols"))
    with pytest.raises(mc.InputError, match="The gaps are too long"):
        mc.fill(y, method=ChoosyFiller())


def test_an_outside_filler_can_take_uneven_times():
    class Times:
        takes_times = True

        def fill(self, series, rng):
            return np.where(
                series.valid,
                series.values,
                np.interp(series.times, series.times[series.valid], series.values[series.valid]),
            )

    y, _, arguments = uneven_series(1)
    y[100:105] = np.nan
    times = arguments["times"]
    assert mc.fill(y, method=Times(), times=times) == approx(mc.fill(y, method="linear", times=times))


def test_a_scan_says_that_it_used_only_the_chosen_methods_spectrum():
    y, _, _ = series_for("plain", seed=1)

    def codes(**method):
        return [diagnostic.code for diagnostic in mc.scan(y, fs=FS, frequencies=[0.3], **method).diagnostics]

    assert "spectrum-only" in codes(estimator="ols")
    assert "spectrum-only" not in codes() + codes(noise=red_psd)


def test_settings_given_as_clean_are_reported_to_have_no_effect():
    y, design, _ = series_for("plain", seed=1)
    fit = mc.fit(y, design, estimator="ols", clean={"leaps": False})
    assert any(one.code == "ignored" and "dict" in one.message for one in fit.diagnostics)
    assert "ignored" not in [one.code for one in mc.fit(y, design, estimator="ols", clean=np.True_).diagnostics]


def special_cases(source, private_classes, names):
    """Yield the line of each isinstance with one of these classes, and of each comparison with one of these names."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") in ("isinstance", "issubclass"):
            if private_classes & {getattr(part, "id", "") for part in ast.walk(node.args[1])}:
                yield node.lineno
        elif isinstance(node, ast.Compare | ast.MatchValue):
            constants = {part.value for part in ast.walk(node) if isinstance(part, ast.Constant)}
            if names & constants:
                yield node.lineno


@pytest.mark.slow
def test_outside_numerics_the_core_tests_for_no_methods_class_or_name():
    core = Path(mc.__file__).parent
    sources = {path: path.read_text(encoding="utf-8") for path in core.rglob("*.py")}
    definitions = [text for source in sources.values() for text in source.split("\nclass ")[1:]]
    private_classes = {"NoiseFit"}
    for text in definitions:
        name = re.split("[(:]", text)[0]
        if name.endswith("Solver") or "    handles_gaps:" in text:
            private_classes.add(name)
    names = {*ESTIMATORS, *installed_plugins().of_kind("gapfill")}
    assert {"GapSolver", "NoiseFit", "KnownNoise"} <= private_classes
    assert list(special_cases('isinstance(fit, NoiseFit)\nname == "ols"', private_classes, names)) == [1, 2]
    found = [
        f"{path.relative_to(core)}:{line}"
        for path, source in sources.items()
        if core / "numerics" not in path.parents and any(word in source for word in private_classes | names)
        for line in special_cases(source, private_classes, names)
    ]
    assert not found
