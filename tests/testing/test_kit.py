"""Our plugins pass the conformance kit, and each of its checks fails on a plugin broken for it."""

import numpy as np
import pytest
import readers
from attrs import evolve

import microscope_core as mc
from microscope_calibrations.pushing import MisalignmentY
from microscope_core.builtin.adam import Adam
from microscope_core.builtin.couplings import Equivalence
from microscope_core.registry.discovery import installed_plugins
from microscope_core.testing import checks
from microscope_core.testing.runner import CHECKS


def ours():
    for entry in installed_plugins().entries:
        for check in checks(entry.plugin.name, entry.kind):
            heavy = check.name in ("recovery", "unbiased", "coverage") and entry.plugin.name not in ("adam", "ols")
            yield pytest.param(check, id=str(check), marks=[pytest.mark.slow] * heavy)


@pytest.mark.slow
@pytest.mark.parametrize("check", list(ours()))
def test_every_installed_plugin_passes_its_checks(check):
    declared = str(check) in ("estimator-ols-coverage", "estimator-mecm2016-coverage")
    assert check.verdict()[0] == ("known failure" if declared else "passed"), check.verdict()


def filler(gap_values):
    class Broken:
        def fill(self, series, rng):
            return np.where(series.valid, series.values, gap_values(series))

    return Broken()


def estimator(spoil):
    class Broken:
        handles_gaps = True

        def fit(self, problem, rng):
            return spoil(mc.fit(np.where(problem.valid, problem.y, np.nan), problem.design, 4, "adam", "zero"), problem)

    return Broken()


def shifted(shift):
    return estimator(lambda fit, problem: evolve(fit, values=fit.values + shift(problem)))


def subclass(base, **members):
    return type("Broken", (base,), members)()


def scribble(array):
    array[..., 0] = 5
    return 0


class Smoothing:
    def fill(self, series, rng):
        return np.nan_to_num(series.values) * 0.9


def of_series(make, values):
    return {
        "input_unchanged": make(lambda given: scribble(values(given))),
        "finite_output": make(lambda given: np.nan),
        "mask_ignored": make(lambda given: np.nanmean(values(given))),
        "gaps_at_ends": make(lambda given: 0 * values(given)[0]),
        "repeatable": make(lambda given: np.random.default_rng().random()),
        "any_scale": make(lambda given: 1e-9),
    }


BROKEN = {
    "gapfill": {"observed_unchanged": Smoothing(), **of_series(filler, lambda series: series.values)},
    "estimator": {
        **of_series(shifted, lambda problem: problem.y),
        "valid_covariance": estimator(lambda fit, _: evolve(fit, covariance=np.array([[1.0, 2], [2, 1]]))),
        "unbiased": shifted(lambda problem: 0.1),
        "coverage": estimator(lambda fit, _: evolve(fit, covariance=4 * fit.covariance)),
    },
    "systematic": {
        "well_formed": subclass(Equivalence, value=lambda self, session, values: 0.0),
        "input_unchanged": subclass(Equivalence, value=lambda self, session, values: scribble(session["gravity"])),
        "declared_channels": subclass(Equivalence, channels=()),
        "derivatives": subclass(Equivalence, value=lambda *args: -Equivalence.value(*args)),
    },
    "calibration": {
        "recognises_own_session": subclass(MisalignmentY, pattern="CAL_other"),
        "refuses_without_excitation": subclass(MisalignmentY, plan=lambda self, session: mc.Plan({"f": 1e-3})),
        "recovery": subclass(MisalignmentY, parameters={"a_d13": 5e-5}),
    },
    "reader": {
        "recognises_own_files": readers.Shy(),
        "leaves_other_files": readers.Greedy(),
        "sessions_well_formed": readers.Transposed(),
        "files_listed": readers.HiddenInput(),
        "round_trip": readers.FullDifference(),
    },
}


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [(kind, check.__name__) for kind in CHECKS for check in CHECKS[kind]])
def test_each_check_can_fail(kind, name):
    (check,) = [check for check in checks(BROKEN[kind][name], kind) if check.name == name]
    with pytest.raises(AssertionError, match=name):
        check()


def test_checks_suit_the_plugin_and_the_command_reports_known_failures_and_unknown_names(call):
    assert "known failure" in call("plugins", "check", "ols").out
    assert "Installed: " in call("plugins", "check", "eve", status=2).err
    assert {check.kind for check in checks("mecm")} == {"gapfill", "estimator"}
    assert "mask_ignored" not in {check.name for check in checks(Adam())}
