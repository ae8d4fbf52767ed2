"""The usual name of each file, without .bin, in the order of its channel's components."""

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
# These two are this project's own: the mission's names for them are not known.
ORBIT = "orbit"
QUATERNION = tuple(f"Quaternion{part}" for part in range(4))

FIXED = (
    HALF_DIFFERENCE[0],
    *COMMON,
    *(name for group in (ACCELERATION, POSITION, MODEL) for files in group.values() for name in files),
    *MODEL_TEXT,
    ORBIT,
    *QUATERNION,
)
