"""The charges of the test masses and of the Earth's materials, for each atomic mass unit."""

from collections.abc import Mapping

from microscope_core import InputError

CHARGES = ("B-L", "B")

# Protons; the standard atomic weight; and each isotope's abundance by its mass number (IUPAC).
_ELEMENTS: Mapping[str, tuple[int, float, Mapping[int, float]]] = {
    "O": (8, 15.9994, {16: 0.99757, 17: 0.00038, 18: 0.00205}),
    "Mg": (12, 24.3051, {24: 0.7899, 25: 0.1000, 26: 0.1101}),
    "Al": (13, 26.98154, {27: 1.0}),
    "Si": (14, 28.0855, {28: 0.92223, 29: 0.04685, 30: 0.03092}),
    "Ca": (20, 40.0780, {40: 0.96941, 42: 0.00647, 43: 0.00135, 44: 0.02086, 46: 0.00004, 48: 0.00187}),
    "Ti": (22, 47.8667, {46: 0.0825, 47: 0.0744, 48: 0.7372, 49: 0.0541, 50: 0.0518}),
    "V": (23, 50.9415, {50: 0.0025, 51: 0.9975}),
    "Fe": (26, 55.8451, {54: 0.05845, 56: 0.91754, 57: 0.02119, 58: 0.00282}),
    "Ni": (28, 58.6934, {58: 0.68077, 60: 0.26223, 61: 0.011399, 62: 0.036346, 64: 0.009255}),
    "Rh": (45, 102.9055, {103: 1.0}),
    "Pt": (78, 195.0844, {190: 0.00012, 192: 0.00782, 194: 0.32864, 195: 0.33775, 196: 0.25211, 198: 0.07356}),
}

# Shares by mass.
Material = Mapping[str, float]
PLATINUM_ALLOY: Material = {"Pt": 0.90, "Rh": 0.10}
TITANIUM_ALLOY: Material = {"Ti": 0.90, "Al": 0.06, "V": 0.04}
# The main elements of the usual models. The core's light ones count as silicon, which has as many neutrons.
CORE: Material = {"Fe": 0.855, "Ni": 0.052, "Si": 0.093}
MANTLE: Material = {"O": 0.44, "Mg": 0.228, "Si": 0.21, "Fe": 0.0626, "Ca": 0.0253, "Al": 0.0235}
# The inner mass, and the outer.
TEST_MASSES: Mapping[str, tuple[Material, Material]] = {
    "SUEP": (PLATINUM_ALLOY, TITANIUM_ALLOY),
    "SUREF": (PLATINUM_ALLOY, PLATINUM_ALLOY),
}


def charge_named(written: str) -> str:
    name = written.strip().upper().replace("−", "-").replace("–", "-").replace(" ", "")
    if name not in CHARGES:
        raise InputError(f"The charge is {written!r}; choose {' or '.join(CHARGES)}.")
    return name


def specific_charge(material: Material, charge: str) -> float:
    """B counts nucleons. In neutral matter B − L counts neutrons.

    >>> round(specific_charge(PLATINUM_ALLOY, "B-L"), 4)
    0.5967
    """
    total = 0.0
    for element, share in material.items():
        protons, weight, isotopes = _ELEMENTS[element]
        nucleons = sum(number * abundance for number, abundance in isotopes.items()) / sum(isotopes.values())
        total += share * (nucleons - protons * (charge_named(charge) == "B-L")) / weight
    return total / sum(material.values())


def charge_contrast(unit: str, charge: str) -> float:
    """Δq: the outer mass's charge less the inner's, in the instrument `unit`."""
    if unit.strip().upper() not in TEST_MASSES:
        raise InputError(f"The unit is {unit!r}; choose {' or '.join(TEST_MASSES)}.")
    inner, outer = TEST_MASSES[unit.strip().upper()]
    if not (contrast := specific_charge(outer, charge) - specific_charge(inner, charge)):
        raise InputError(f"Both masses of {unit} are of one material, so it limits no force. Use SUEP.")
    return contrast
