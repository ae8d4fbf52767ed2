"""The expected errors of a planned campaign.

A campaign is a set of sessions, or uninterrupted measurements. The EP sessions measure δ, the violation of the
equivalence principle, and the others calibrate the instrument.
"""

from collections.abc import Mapping

from attrs import field, frozen


@frozen
class ExpectedError:
    """The forecast for one parameter.

    sigma: its expected standard error, in `unit`.
    unit: its SI unit, which is empty if it is dimensionless.
    required: the precision that its calibration plugin asks for, if any. For the mission's own, that is the paper's.
    """

    sigma: float
    unit: str = ""
    required: float | None = None


@frozen
class ForecastRow:
    """The expected `sigma` of δ if the EP sessions had this `value` of a spin rate or of a total length."""

    value: float
    sigma: float


@frozen(kw_only=True)
class Forecast:
    """The errors that a planned campaign is expected to give, as `forecast` returns them.

    parameters: by name, the `sigma`, `unit` and `required` precision of each parameter that the sessions determine.
    undetermined: by name, why each other parameter is not determined.
    headline: the name of the parameter that is δ, or None if no session measures it. The rest is then empty.
    budget: the 1σ contribution to δ of "noise", and then of each calibrated parameter.
    orbits: the planned length of all the EP sessions together.
    floor: the σ(δ) that the calibrations would leave after EP sessions of unlimited length.
    by_spin: σ(δ) with every EP session at each of several spin rates, whose `value` is in turns per orbit.
    by_duration: σ(δ) for several total lengths of the EP sessions, whose `value` is in orbits.
    target: the wanted σ(δ), if one was given.
    orbits_needed: the total length of the EP sessions that reaches the target. It is None if no length does.
    precision_needed: by name, the error of a parameter that would move δ by a tenth of the target.
    notes: what the forecast leaves out, and why a target is out of reach.

    >>> import microscope_core as mc
    >>> expected = mc.forecast("paper", sessions=[{"purpose": "a_d11"}, {"purpose": "ep", "orbits": 10}])
    >>> list(expected.budget)[0], "a_d11" in expected.parameters, "a_d12" in expected.undetermined
    ('noise', True, True)
    """

    parameters: Mapping[str, ExpectedError]
    undetermined: Mapping[str, str] = field(factory=dict)
    headline: str | None = None
    budget: Mapping[str, float] = field(factory=dict)
    orbits: float = 0.0
    floor: float | None = None
    by_spin: tuple[ForecastRow, ...] = ()
    by_duration: tuple[ForecastRow, ...] = ()
    target: float | None = None
    orbits_needed: float | None = None
    precision_needed: Mapping[str, float] = field(factory=dict)
    notes: tuple[str, ...] = ()
