"""The paper's three Monte Carlo studies."""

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
from microscope_core.session.cleaning.clipping import clipped, glitch_mask
from microscope_core.simulation.presets import PRESETS
from microscope_core.simulation.scenario import Flown, Scenario
from microscope_core.simulation.sensors import build_sensors, measurable_truth
from microscope_core.studies.datasets import SimulatedCampaign
from microscope_core.studies.methods import ComparedMethod, compared_method

_CLIPPING_ONLY = {"clean": {"enabled": False}}
_UNMASKED = {"mask": {"enabled": False}, **_CLIPPING_ONLY}
_SCIENCE = ("delta_x", "delta_z", "offcentring_x", "offcentring_z")


@frozen(eq=False)
class Preset:
    dataset: SimulatedCampaign
    methods: list[ComparedMethod]
    seeds: int
    parameters: tuple[str, ...] = ()


def _known_instrument(scenario: Scenario) -> dict[str, Any]:
    """Settings for the paper's "perfect prior knowledge" of whatever the EP session does not estimate itself."""
    truth = measurable_truth(*build_sensors(scenario.instrument))
    return {"priors": {name: {"value": value} for name, value in truth.items() if name not in _SCIENCE}}


def _bias() -> Preset:
    """Δ′x from one session, with the other parameters ignored or known."""
    scenario = evolve(PRESETS["paper"], sessions=(Flown(purpose="ep", orbits=5, spin=0),))
    adam, once = compared_method("adam+linear"), {**_UNMASKED, "max_passes": 1}
    methods = [
        evolve(adam, label="uncorrected", settings=once),
        evolve(adam, label="corrected", settings=once | _known_instrument(scenario)),
    ]
    return Preset(SimulatedCampaign("paper", scenario), methods, 2000, ("offcentring_x",))


def _table() -> Preset:
    """Table 1: all five passes, on complete data."""
    adam, five_passes = compared_method("adam+linear"), {**_UNMASKED, "min_passes": 5}
    methods = [
        evolve(adam, label=label, settings={**five_passes, "propagate": mode}, passes=True)
        for label, mode in (("propagated", "analytic"), ("not propagated", "none"))
    ]
    return Preset(SimulatedCampaign("paper", PRESETS["paper"]), methods, 100)


def _order() -> Preset:
    """Where to mask and where to fill, with each rule of thresholding."""
    scenario = evolve(PRESETS["worst-case"], sessions=(Flown(purpose="ep", orbits=8, spin=0),))
    known = _known_instrument(scenario)
    methods = []
    for rule, method in (("", "adam+inpainting"), (" (hard rule)", "adam+inpainting:rule=hard,iterations=100")):
        base = compared_method(method)
        methods += [
            evolve(base, label=f"correct, mask, fill{rule}", settings=known | _CLIPPING_ONLY),
            evolve(
                base,
                label=f"mask at N1a, correct, fill{rule}",
                settings=known | _UNMASKED,
                preprocess=_masked_by_sensor,
            ),
            *(
                evolve(
                    base,
                    label=f"mask and fill at {level}, correct{rule}",
                    settings=known | _UNMASKED,
                    preprocess=preprocess,
                )
                for level, preprocess in (("N2a", _filled_modes), ("N1a", _filled_sensors))
            ),
        ]
    return Preset(SimulatedCampaign("worst-case", scenario), methods, 20, ("delta_x",))


def _sensors(session: Session) -> Floats:
    """Both readings, shape (2, 3, n)."""
    half_difference = np.vstack([session["half_difference"], session["half_difference_yz"]])
    return np.array([session["common"] + half_difference, session["common"] - half_difference])


def _masked_by_sensor(session: Session, fitter: Fitter) -> Session:
    settings = MaskSettings()
    series = [(axis, settings.common_sigma) for sensor in _sensors(session) for axis in sensor]
    return evolve(session, valid=clipped(series, session.valid, session.fs, settings))


def _filled(fitter: Fitter, valid: Flags, fs: float, values: Floats) -> Floats:
    assert fitter.filler is not None
    return call_filler(fitter.filler, Series(values, valid, fs), np.random.default_rng(0))


def _complete(session: Session, half_difference: Floats, common: Floats) -> Session:
    channels = {**session.channels, "half_difference": half_difference, "common": common}
    return evolve(session, valid=np.ones(len(session), bool), channels=channels)


def _filled_modes(session: Session, fitter: Fitter) -> Session:
    valid = glitch_mask(session["half_difference"], session["common"], session.valid, session.fs, MaskSettings())
    fill = partial(_filled, fitter, valid, session.fs)
    return _complete(session, fill(session["half_difference"]), np.array([*map(fill, session["common"])]))


def _filled_sensors(session: Session, fitter: Fitter) -> Session:
    fill = partial(_filled, fitter, _masked_by_sensor(session, fitter).valid, session.fs)
    inner, outer = (np.array([*map(fill, sensor)]) for sensor in _sensors(session))
    return _complete(session, (inner[0] - outer[0]) / 2, (inner + outer) / 2)


STUDIES: Mapping[str, Callable[[], Preset]] = {"paper-bias": _bias, "paper-table": _table, "paper-order": _order}
