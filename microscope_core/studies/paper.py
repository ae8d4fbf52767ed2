"""The three Monte Carlo studies of the paper (Bergé et al., arXiv:2012.06484), as presets of `microscope compare`.

Each simulates MICROSCOPE sessions (uninterrupted measurements) and analyses them with the paper's estimator, adam.
An EP session tests the equivalence principle by estimating the Eötvös parameter δ. The analysis has three steps before
its fit: it corrects the data for the instrument's defects, masks the glitches (short, loud kicks), and fills the gaps.
It repeats its calibrations of those defects in rounds, which are called passes.

The mission's data level N1a holds each of the two sensors' own readings. Level N2a holds their half difference and
their mean, the common mode. docs/validation.md has the results of these studies.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen

from microscope_core.data.arrays import Flags, Floats
from microscope_core.data.problem import Series
from microscope_core.data.session import Session
from microscope_core.data.settings import MaskSettings
from microscope_core.series.methods import Fitter, call_filler
from microscope_core.session.cleaning.clipping import glitch_mask, sigma_clip
from microscope_core.simulation.presets import PRESETS
from microscope_core.simulation.scenario import Scenario, SessionSpec
from microscope_core.simulation.sensors import build_sensors, measurable_truth
from microscope_core.studies.datasets import SimulatedCampaign
from microscope_core.studies.methods import ComparedMethod, resolve_method

# Settings that mask glitches by σ-clipping alone, as the paper does, with no further search for faint events.
_CLIPPING_ONLY = {"clean": {"enabled": False}}
# Settings with which the pipeline masks nothing.
_UNMASKED = {"mask": {"enabled": False}, **_CLIPPING_ONLY}
# The parameters that an EP session estimates itself.
_EP_PARAMETERS = ("delta_x", "delta_z", "offcentring_x", "offcentring_z")


@frozen(eq=False)
class PresetStudy:
    """A ready-made study.

    dataset: the campaign (set of sessions) to simulate.
    methods: the analyses to compare.
    seeds: the default number of seeds.
    parameters: the parameters to report by default. An empty tuple means all of them.
    """

    dataset: SimulatedCampaign
    methods: list[ComparedMethod]
    seeds: int
    parameters: tuple[str, ...] = ()


def _perfect_knowledge_settings(scenario: Scenario) -> dict[str, Any]:
    """Return settings that fix at its true value each parameter that an EP session does not estimate itself.

    The paper calls this "perfect prior knowledge".
    """
    truth = measurable_truth(*build_sensors(scenario.instrument))
    return {"priors": {name: {"value": value} for name, value in truth.items() if name not in _EP_PARAMETERS}}


def _bias_study() -> PresetStudy:
    """Return the study of the bias of offcentring_x, the distance between the two test masses' centres along x.

    It is estimated from one EP session in one pass, with the other defects either ignored or perfectly known.
    """
    scenario = evolve(PRESETS["paper"], sessions=(SessionSpec(purpose="ep", orbits=5, spin=0),))
    adam = resolve_method("adam+linear")
    single_pass = {**_UNMASKED, "max_passes": 1}
    methods = [
        evolve(adam, label="uncorrected", settings=single_pass),
        evolve(adam, label="corrected", settings=single_pass | _perfect_knowledge_settings(scenario)),
    ]
    return PresetStudy(SimulatedCampaign("paper", scenario), methods, seeds=2000, parameters=("offcentring_x",))


def _table_study() -> PresetStudy:
    """Return the study behind the paper's Table 1: every parameter after each of five passes, on complete data.

    It runs with and without the propagation of each calibration's error into the other estimates.
    """
    adam = evolve(resolve_method("adam+linear"), record_passes=True)
    five_passes = {**_UNMASKED, "min_passes": 5}
    methods = [
        evolve(adam, label="propagated", settings={**five_passes, "propagate": "analytic"}),
        evolve(adam, label="not propagated", settings={**five_passes, "propagate": "none"}),
    ]
    return PresetStudy(SimulatedCampaign("paper", PRESETS["paper"]), methods, seeds=100)


def _order_study() -> PresetStudy:
    """Return the study of how δ depends on the order of correcting, masking and filling.

    The gaps are filled by inpainting. Each of four orders runs with inpainting's default rule for thresholding its
    transform, and with the published hard rule.
    """
    scenario = evolve(PRESETS["worst-case"], sessions=(SessionSpec(purpose="ep", orbits=8, spin=0),))
    known = _perfect_knowledge_settings(scenario)
    # Each order is a label, the pipeline's settings, and what is done to a session before the pipeline corrects it.
    orders = (
        ("correct, mask, fill", known | _CLIPPING_ONLY, None),
        ("mask at N1a, correct, fill", known | _UNMASKED, _mask_sensor_readings),
        ("mask and fill at N2a, correct", known | _UNMASKED, _mask_and_fill_modes),
        ("mask and fill at N1a, correct", known | _UNMASKED, _mask_and_fill_sensor_readings),
    )
    rules = {"": "adam+inpainting", " (hard rule)": "adam+inpainting:rule=hard,iterations=100"}
    methods = []
    for suffix, notation in rules.items():
        method = resolve_method(notation)
        for label, settings, preprocess in orders:
            methods.append(evolve(method, label=label + suffix, settings=settings, preprocess=preprocess))
    return PresetStudy(SimulatedCampaign("worst-case", scenario), methods, seeds=20, parameters=("delta_x",))


def _sensor_readings(session: Session) -> Floats:
    """Return the inner and the outer sensor's readings along x, y and z, in m/s², shape (2, 3, n)."""
    half_difference = np.vstack([session["half_difference"], session["half_difference_yz"]])
    return np.array([session["common"] + half_difference, session["common"] - half_difference])


def _mask_sensor_readings(session: Session, fitter: Fitter) -> Session:
    """Return the session with the glitches masked that σ-clipping finds in any axis of either sensor.

    `fitter` is not used. Every function that preprocesses a session is given it.
    """
    settings = MaskSettings()
    series_and_thresholds = [(axis, settings.common_sigma) for sensor in _sensor_readings(session) for axis in sensor]
    valid = sigma_clip(series_and_thresholds, session.valid, session.fs, settings)
    return evolve(session, valid=valid)


def _fill_gaps(fitter: Fitter, valid: Flags, fs: float, values: Floats) -> Floats:
    """Return `values`, shape (n,), with the samples that are not `valid` filled by the fitter's gap filler."""
    assert fitter.filler is not None
    return call_filler(fitter.filler, Series(values, valid, fs), np.random.default_rng(0))


def _with_filled_channels(session: Session, half_difference: Floats, common: Floats) -> Session:
    """Return the session with these two channels in place of its own, and with every sample marked as valid."""
    channels = {**session.channels, "half_difference": half_difference, "common": common}
    return evolve(session, valid=np.ones(len(session), bool), channels=channels)


def _mask_and_fill_modes(session: Session, fitter: Fitter) -> Session:
    """Return the session after masking and filling its uncorrected half difference and common mode (level N2a)."""
    valid = glitch_mask(session["half_difference"], session["common"], session.valid, session.fs, MaskSettings())
    fill = partial(_fill_gaps, fitter, valid, session.fs)
    half_difference = fill(session["half_difference"])
    common = np.array([fill(axis) for axis in session["common"]])
    return _with_filled_channels(session, half_difference, common)


def _mask_and_fill_sensor_readings(session: Session, fitter: Fitter) -> Session:
    """Return the session after masking and filling each sensor's own readings (level N1a), and then combining them."""
    valid = _mask_sensor_readings(session, fitter).valid
    fill = partial(_fill_gaps, fitter, valid, session.fs)
    inner, outer = (np.array([fill(axis) for axis in sensor]) for sensor in _sensor_readings(session))
    return _with_filled_channels(session, half_difference=(inner[0] - outer[0]) / 2, common=(inner + outer) / 2)


# The function that builds each preset study, by the name that users give.
STUDIES: Mapping[str, Callable[[], PresetStudy]] = {
    "paper-bias": _bias_study,
    "paper-table": _table_study,
    "paper-order": _order_study,
}
