"""The usual name of each file, without .bin, in the order of its channel's components."""

import re
from pathlib import Path

from microscope_core.errors import InputError

UNITS = ("SUEP", "SUREF")
SENSORS = ("IS1", "IS2")
DATES, MASK, MODEL_DATES, SHARED_FOLDER = "datation412", "mask412", "datation_actens", "DatesAndMasks_01"

HALF_DIFFERENCE = tuple(f"AccDif{axis}sca" for axis in "XYZ")
COMMON = tuple(f"AccCom{axis}sca" for axis in "XYZ")
ACCELERATION = {sensor: tuple(f"{sensor}/Acceleration{axis}" for axis in "XYZ") for sensor in SENSORS}
POSITION = {sensor: tuple(f"{sensor}/Position{axis}M" for axis in "XYZ") for sensor in SENSORS}
MODEL = {
    "gravity": tuple(f"Acc_gravite{axis}" for axis in "123"),
    "gradient": tuple(f"Gradient_gravite{pair}" for pair in (11, 12, 13, 22, 23, 33)),
    "omega": tuple(f"Vit_angulaire{axis}" for axis in "123"),
    "omega_dot": tuple(f"Acc_angulaire{axis}" for axis in "123"),
}
# Each text file holds a day, seconds, and then these channels.
MODEL_TEXT = {"actens": ("gravity", "gradient"), "vit_acc_ang": ("omega", "omega_dot")}
TEMPERATURE = "Temperature"
# The model channels' other names, without the unit that stands in the middle: accgrav_SUEP_X.
OTHER_NAMES = {
    f"{other}_{component}": usual
    for other, channel, components in (
        ("accgrav", "gravity", "XYZ"),
        ("gradgrav", "gradient", ("XX", "XY", "XZ", "YY", "YZ", "ZZ")),
        ("vitang", "omega", "XYZ"),
        ("accang", "omega_dot", "XYZ"),
    )
    for component, usual in zip(components, MODEL[channel], strict=True)
}
# By CNES's telemetry database: each unit's accelerations, then its housekeeping.
PACKETS = {"SUREF": ("410", "412"), "SUEP": ("411", "413")}
# These two are this project's own: the mission's names for them are not known.
ORBIT = "orbit"
QUATERNION = tuple(f"Quaternion{part}" for part in range(4))

ACCELERATIONS = (*HALF_DIFFERENCE, *COMMON, *ACCELERATION["IS1"], *ACCELERATION["IS2"])
FIXED = (
    *HALF_DIFFERENCE,
    *COMMON,
    *(name for group in (ACCELERATION, POSITION, MODEL) for files in group.values() for name in files),
    *MODEL_TEXT,
    ORBIT,
    *QUATERNION,
)
_LEVEL = re.compile(r"N([0-2])([a-z]?)(_|\.zip$|$)", re.IGNORECASE)
_USUAL = {name.lower(): name for name in FIXED} | {other.lower(): name for other, name in OTHER_NAMES.items()}


def unit_of(name: str) -> str | None:
    return next((unit for unit in UNITS if unit in re.split(r"[_.]", name.upper())), None)


def usual_name(path: Path) -> str | None:
    """The name above that a file answers to."""
    stem, suffix, whole = re.sub("_su(ep|ref)", "", path.stem.lower()), path.suffix.lower(), path.name.upper()
    if whole.startswith("MIC_CECT"):
        return ORBIT if "ORBIT" in whole and "EVENT" not in whole else None
    if suffix == ".dat":
        return stem if stem in MODEL_TEXT else None
    if suffix != ".bin":
        return None
    sensor = next((part.upper() for part in reversed(path.parts[-4:-1]) if part.upper() in SENSORS), None)
    if probe := re.fullmatch(rf"{TEMPERATURE.lower()}((det)?\d+)", stem):
        return f"{sensor + '/' if sensor else ''}{TEMPERATURE}{probe[1].upper()}"
    return _USUAL.get(stem) or _USUAL.get(f"{sensor}/{stem.removesuffix('scaa')}".lower())


def typed_name(written: str) -> str:
    """The usual name that a campaign file means."""
    key = written.strip().replace("\\", "/")
    name = _USUAL.get(key.lower()) or usual_name(Path(key)) or usual_name(Path(f"{key}.bin"))
    if name is None:
        raise InputError(f"No channel is named {written!r}. The names are {', '.join(FIXED)} and {TEMPERATURE}<n>.")
    return name


def level_of(path: Path) -> str:
    """The name of the innermost level folder or archive that holds a file, such as N0c_01; "" if there is none."""
    name = next(filter(_LEVEL.match, reversed(path.parts[:-1])), "")
    return re.sub(r"\.zip$", "", name, flags=re.IGNORECASE)


def level_order(level: str) -> tuple[int, str, int]:
    """Later levels sort higher: N0b_S_01, N0b_S_02, N0c_01, N1a_01, N2a_01."""
    if not (found := _LEVEL.match(level)):
        return -1, "", 0
    version = re.search(r"_(\d+)(_|$)", level)
    return int(found[1]), found[2].lower(), int(version[1]) if version else 0
