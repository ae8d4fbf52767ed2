"""Converting the unit in which a user's channel is stored to SI, such as nT to T."""

from scipy.constants import zero_Celsius

from microscope_core.errors import InputError

# The SI units that may follow a prefix, in the spellings that are accepted.
_SI_UNITS = (
    "m", "s", "K", "T", "V", "A", "W", "N", "Pa", "Hz", "rad", "C", "J", "F", "Ω", "ohm", "Wb",
    "m/s", "m/s²", "m/s^2", "m/s2", "rad/s", "rad/s²", "rad/s^2", "T/m", "K/m", "A/m", "W/m²", "W/m^2",
)  # fmt: skip
# The factor of each SI prefix. Micro has three spellings: the letter u, the micro sign and the Greek mu.
_PREFIXES = {
    "": 1.0,
    "f": 1e-15,
    "p": 1e-12,
    "n": 1e-9,
    "u": 1e-6,
    "µ": 1e-6,
    "μ": 1e-6,
    "m": 1e-3,
    "c": 1e-2,
    "k": 1e3,
}
# The other units that are known, each with the factor and the offset that give its value in SI.
_OTHER_UNITS = {
    "": (1.0, 0.0),
    "1": (1.0, 0.0),
    "SI": (1.0, 0.0),
    "°C": (1.0, zero_Celsius),
    "degC": (1.0, zero_Celsius),
    "gauss": (1e-4, 0.0),
}


def conversion_to_si(unit: str) -> tuple[float, float]:
    """Return (factor, offset), such that a value in `unit` is factor × value + offset in SI units.

    Letter case matters, since it tells mT from MT. Raises InputError for a unit that is not known.
    """
    text = "".join(unit.split())
    if text in _OTHER_UNITS:
        return _OTHER_UNITS[text]
    if text == "C":
        raise InputError("The unit 'C' could be coulombs or degrees Celsius. Write '°C' or 'degC', or else 'SI'.")
    for prefix, factor in _PREFIXES.items():
        if text.startswith(prefix) and text.removeprefix(prefix) in _SI_UNITS:
            return factor, 0.0
    raise InputError(
        f"The unit {unit!r} is not known. Give an SI unit with or without a prefix, such as 'nT' or 'mK'. For any "
        "other, give unit = 'SI', with `scale` set to the size of the file's unit in SI."
    )
