"""The names of the mission's files and folders, and the functions that recognise them.

Each recorded quantity (a channel) has a file for each of its components. A file can be spelt in several ways, so the
rest of the package refers to it by one spelling, its usual name. That has no suffix, and starts with the sensor's
folder if the file belongs to one sensor: AccDifXsca, or IS1/AccelerationX. Each tuple of names below is in the order of
its channel's components. Many of the names are French.

A processing level is a stage of the mission's ground processing, and has a folder of its own. N0 is the telemetry, N1a
has each sensor's accelerations, N2a has their half difference and mean, and N2b has those after calibration.
"""

import re
from pathlib import Path

from microscope_core.errors import InputError

# The two instruments, or sensor units. SUEP has masses of platinum and titanium; SUREF's are both of platinum.
UNITS = ("SUEP", "SUREF")
# The two accelerometers of each instrument: that of the inner test mass, and that of the outer.
SENSORS = ("IS1", "IS2")
# The file of the accelerations' dates, under the name that we write it with.
DATES = "datation412"
# The file of the accelerations' mask, under the name that we write it with.
MASK = "mask412"
# The file of the dates of the channels in `MODEL`.
MODEL_DATES = "datation_actens"
# A folder in which dates and masks may be kept apart from their channels.
SHARED_FOLDER = "DatesAndMasks_01"

# Half the difference of the two sensors' accelerations.
HALF_DIFFERENCE = tuple(f"AccDif{axis}sca" for axis in "XYZ")
# The mean of the two sensors' accelerations, or common mode.
COMMON = tuple(f"AccCom{axis}sca" for axis in "XYZ")
# Each sensor's own acceleration.
ACCELERATION = {sensor: tuple(f"{sensor}/Acceleration{axis}" for axis in "XYZ") for sensor in SENSORS}
# The measured position of each sensor's test mass.
POSITION = {sensor: tuple(f"{sensor}/Position{axis}M" for axis in "XYZ") for sensor in SENSORS}
# The model channels, which were computed on the ground: gravity, its gradient, and the satellite's angular velocity and
# angular acceleration.
MODEL = {
    "gravity": tuple(f"Acc_gravite{axis}" for axis in "123"),
    "gradient": tuple(f"Gradient_gravite{pair}" for pair in (11, 12, 13, 22, 23, 33)),
    "omega": tuple(f"Vit_angulaire{axis}" for axis in "123"),
    "omega_dot": tuple(f"Acc_angulaire{axis}" for axis in "123"),
}
# The .dat text files that may hold the model channels instead. Each row has a day, seconds, and then these channels.
MODEL_TEXT = {"actens": ("gravity", "gradient"), "vit_acc_ang": ("omega", "omega_dot")}
# The start of a temperature probe's name, which goes on with a number, or with DET and a number.
TEMPERATURE = "Temperature"
# The usual name for each alternative name of a model channel's file. The keys leave out the instrument, which stands in
# the middle: the file accgrav_SUEP_X.bin has the key accgrav_X.
OTHER_NAMES = {
    f"{prefix}_{component}": usual
    for prefix, channel, components in (
        ("accgrav", "gravity", "XYZ"),
        ("gradgrav", "gradient", ("XX", "XY", "XZ", "YY", "YZ", "ZZ")),
        ("vitang", "omega", "XYZ"),
        ("accang", "omega_dot", "XYZ"),
    )
    for component, usual in zip(components, MODEL[channel], strict=True)
}
# The numbers of each instrument's telemetry packets: that of its accelerations, then that of its housekeeping data.
# They are from the telemetry database of CNES, the mission's operator.
PACKETS = {"SUREF": ("410", "412"), "SUEP": ("411", "413")}
# Our own name for any of CNES's orbit files, whose names start with MIC_CECT.
ORBIT = "orbit"
# Our own names for the components of the attitude quaternion, scalar first. The mission's names are not known.
QUATERNION = tuple(f"Quaternion{part}" for part in range(4))

# Every file of measured accelerations.
ACCELERATIONS = (*HALF_DIFFERENCE, *COMMON, *ACCELERATION["IS1"], *ACCELERATION["IS2"])
# Every usual name, except those of the temperature probes, which may have any number.
_FIXED_NAMES = (
    *HALF_DIFFERENCE,
    *COMMON,
    *(name for group in (ACCELERATION, POSITION, MODEL) for files in group.values() for name in files),
    *MODEL_TEXT,
    ORBIT,
    *QUATERNION,
)
# The usual name for each accepted spelling, in lower case.
_USUAL_BY_SPELLING = {name.lower(): name for name in _FIXED_NAMES}
_USUAL_BY_SPELLING |= {other.lower(): name for other, name in OTHER_NAMES.items()}
# The start of the name of a level's folder or ZIP. The first two groups are the level's digit and its letter.
_LEVEL = re.compile(r"N([0-2])([a-z]?)(_|\.zip$|$)", re.IGNORECASE)


def unit_of(name: str) -> str | None:
    """Return the instrument, SUEP or SUREF, that is a word of a session's or a file's name; None if neither is."""
    words = re.split(r"[_.]", name.upper())
    return next((unit for unit in UNITS if unit in words), None)


def usual_name(path: Path) -> str | None:
    """Return the usual name of a file, in whichever way it is spelt, or None if it is not one that we read."""
    upper_name = path.name.upper()
    if upper_name.startswith("MIC_CECT"):
        return ORBIT if "ORBIT" in upper_name and "EVENT" not in upper_name else None
    stem = re.sub("_su(ep|ref)", "", path.stem.lower())
    suffix = path.suffix.lower()
    if suffix == ".dat":
        return stem if stem in MODEL_TEXT else None
    if suffix != ".bin":
        return None
    # A sensor's folder may be any of the three above the file.
    sensor = next((part.upper() for part in reversed(path.parts[-4:-1]) if part.upper() in SENSORS), None)
    if probe := re.fullmatch(rf"{TEMPERATURE.lower()}((det)?\d+)", stem):
        name = f"{TEMPERATURE}{probe[1].upper()}"
        return f"{sensor}/{name}" if sensor else name
    # A sensor's x acceleration may also be named AccelerationXscaa.bin.
    return _USUAL_BY_SPELLING.get(stem) or _USUAL_BY_SPELLING.get(f"{sensor}/{stem.removesuffix('scaa')}".lower())


def parse_usual_name(written: str) -> str:
    """Return the usual name that a user means by a key in a campaign file. Raises InputError if it is unknown."""
    key = written.strip().replace("\\", "/")
    name = _USUAL_BY_SPELLING.get(key.lower()) or usual_name(Path(key)) or usual_name(Path(f"{key}.bin"))
    if name is None:
        raise InputError(
            f"No channel is named {written!r}. The names are {', '.join(_FIXED_NAMES)} and {TEMPERATURE}<n>."
        )
    return name


def level_of(path: Path) -> str:
    """Return the name of the innermost level's folder or ZIP that holds a file, such as N0c_01; "" if there is none."""
    name = next((part for part in reversed(path.parts[:-1]) if _LEVEL.match(part)), "")
    return re.sub(r"\.zip$", "", name, flags=re.IGNORECASE)


def level_order(level: str) -> tuple[int, str, int]:
    """Return a level's digit, letter and version, which sort as N0b_S_01 < N0b_S_02 < N0c_01 < N1a_01 < N2a_01.

    A name that is not a level's sorts before all of them.
    """
    match = _LEVEL.match(level)
    if not match:
        return -1, "", 0
    version = re.search(r"_(\d+)(_|$)", level)
    return int(match[1]), match[2].lower(), int(version[1]) if version else 0
