"""The mission's in-flight calibrations, with the precision that the paper requires of each."""

from microscope_core import Plugin, hookimpl

_TARGETS = {
    "offcentring_x": "tide:OffcentringX",
    "offcentring_y": "rocking:OffcentringY",
    "offcentring_z": "tide:OffcentringZ",
    "a_d11": "pushing:ScaleFactor",
    "a_d12": "pushing:MisalignmentY",
    "a_d13": "pushing:MisalignmentZ",
    "a_c12": "coriolis:AlignmentY",
    "a_c13": "coriolis:AlignmentZ",
    "k2d": "pushing:DifferentialQuadratic",
    "k2_inner": "single_mass:InnerQuadratic",
    "k2_outer": "single_mass:OuterQuadratic",
    "thermal": "thermal:ThermalSensitivity",
}


@hookimpl
def microscope_calibrations() -> list[Plugin]:
    return [Plugin(name, f"{__name__}.{target}") for name, target in _TARGETS.items()]


@hookimpl
def microscope_systematics() -> list[Plugin]:
    return [Plugin("thermal", f"{__name__}.thermal:Thermal")]
