"""The plugin with MICROSCOPE's in-flight calibrations (Bergé et al., arXiv:2012.06484).

A calibration estimates one defect of the instrument from a session (an uninterrupted measurement) in which that defect
is excited. It recognises its sessions by name, measures the excitation's frequency, tells the core at which frequencies
to fit, and states the precision that is required. The core does the fit. docs/glossary.md explains the parameters.
"""

from microscope_core import Plugin, hookimpl

# The "module:Class" of each calibration in this package, by the name that users give as a session's purpose.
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
    """Return the calibrations. Each one's module is imported only when it is needed."""
    return [Plugin(name, f"{__name__}.{target}") for name, target in _TARGETS.items()]


@hookimpl
def microscope_systematics() -> list[Plugin]:
    """Return the term that models the response of the accelerometers' difference to temperature."""
    return [Plugin("thermal", f"{__name__}.thermal:Thermal")]
