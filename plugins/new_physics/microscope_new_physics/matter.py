"""The charges that a new force may couple to, for MICROSCOPE's test masses and for the Earth's materials.

The charge is the baryon number B, or the baryon less the lepton number, B − L. A material's specific charge q is its
charge per atomic mass unit. The limits on new forces and on dark matter use these values. The compositions and
abundances below are recalled from standard tables.
"""

from collections.abc import Mapping

from microscope_core import InputError

# The names of the charges, as users give them.
CHARGES = ("B-L", "B")

# For each element: its number of protons, its standard atomic weight, and each isotope's abundance by mass number
# (IUPAC).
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

# A material is the fraction by mass of each of its elements.
Material = Mapping[str, float]
# The platinum–rhodium alloy of the test masses.
PLATINUM_ALLOY: Material = {"Pt": 0.90, "Rh": 0.10}
# The titanium–aluminium–vanadium alloy of the test masses.
TITANIUM_ALLOY: Material = {"Ti": 0.90, "Al": 0.06, "V": 0.04}
# The Earth's core, as in the usual models. Its light elements are all counted as silicon, which has about as many
# neutrons per unit mass as they do.
CORE: Material = {"Fe": 0.855, "Ni": 0.052, "Si": 0.093}
# The main elements of the Earth's mantle, as in the usual models.
MANTLE: Material = {"O": 0.44, "Mg": 0.228, "Si": 0.21, "Fe": 0.0626, "Ca": 0.0253, "Al": 0.0235}
# The materials of the inner and the outer test mass in each of the satellite's two instruments. SUEP tests the
# equivalence principle, and SUREF is the reference.
TEST_MASSES: Mapping[str, tuple[Material, Material]] = {
    "SUEP": (PLATINUM_ALLOY, TITANIUM_ALLOY),
    "SUREF": (PLATINUM_ALLOY, PLATINUM_ALLOY),
}


def parse_charge(written: str) -> str:
    """Return "B-L" or "B" for a name as a user wrote it, with any case, spaces or dash. Raise InputError otherwise."""
    name = written.strip().upper().replace("−", "-").replace("–", "-").replace(" ", "")
    if name not in CHARGES:
        raise InputError(f"The charge is {written!r}; choose {' or '.join(CHARGES)}.")
    return name


def specific_charge(material: Material, charge: str) -> float:
    """Return the material's charge per atomic mass unit.

    B counts nucleons, and B − L counts neutrons, since in neutral matter the electrons cancel the protons.

    >>> round(specific_charge(PLATINUM_ALLOY, "B-L"), 4)
    0.5967
    """
    counts_only_neutrons = parse_charge(charge) == "B-L"
    total = 0.0
    for element, mass_fraction in material.items():
        protons, atomic_weight, isotopes = _ELEMENTS[element]
        nucleons = sum(number * abundance for number, abundance in isotopes.items()) / sum(isotopes.values())
        charge_per_atom = nucleons - protons if counts_only_neutrons else nucleons
        total += mass_fraction * charge_per_atom / atomic_weight
    return total / sum(material.values())


def charge_difference(unit: str, charge: str) -> float:
    """Return Δq, the outer test mass's specific charge less the inner's, in the instrument that `unit` names.

    Raise InputError if Δq is zero, since such an instrument can limit no force.
    """
    name = unit.strip().upper()
    if name not in TEST_MASSES:
        raise InputError(f"The unit is {unit!r}; choose {' or '.join(TEST_MASSES)}.")
    inner, outer = TEST_MASSES[name]
    difference = specific_charge(outer, charge) - specific_charge(inner, charge)
    if not difference:
        raise InputError(f"Both masses of {unit} are of one material, so it limits no force. Use SUEP.")
    return difference
