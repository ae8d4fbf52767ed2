"""A fitted value with its error, and the rule by which every table rounds such a value."""

from typing import Literal

from attrs import frozen

# The most decimals with which a value is shown in scientific notation. Double precision holds no more.
_MAX_DECIMALS = 15


@frozen
class Estimate:
    """The estimate of one parameter.

    value: in `unit`.
    sigma: its statistical standard error.
    unit: its SI unit, which is empty if it is dimensionless.
    status: it was "estimated" from sessions, left at its "prior", "fixed" by the user, or "derived" from others.
    required: the standard error that its calibration is required to reach, if there is one.
    meets_required: whether `sigma` is within that requirement.
    systematic: for δ alone, the 1σ systematic error. No source of error is counted both here and in `sigma`.
    correlation: for a parameter of a signal that was fitted beside δ, the coefficient of its correlation with δ.
    """

    value: float
    sigma: float
    unit: str = ""
    status: Literal["estimated", "prior", "fixed", "derived"] = "estimated"
    required: float | None = None
    meets_required: bool | None = None
    systematic: float | None = None
    correlation: float | None = None


def format_value(value: float, sigma: float) -> str:
    """Return a value in scientific notation, down to the second significant digit of its error `sigma`.

    At least one decimal is shown. If the value or the error is zero, the value is given to six significant digits.
    """
    if not (value and sigma):
        return f"{value:.6g}"
    decimals = decimal_exponent(value) - decimal_exponent(sigma) + 1
    decimals = min(max(decimals, 1), _MAX_DECIMALS)
    return f"{value:.{decimals}e}"


def decimal_exponent(number: float) -> int:
    """Return the power of ten that a number has in scientific notation."""
    return int(f"{number:e}".partition("e")[2])
