"""The methods that come with the core. They are registered through the same hooks as any plugin's.

Each `Plugin` pairs the name that users type with a "module:Class" target, which is imported only when it is needed.
"""

from microscope_core.hookspecs import Plugin, hookimpl

# A session (one uninterrupted measurement) has a purpose, which says what is fitted in it. This is the purpose of the
# sessions that test the equivalence principle (EP). Every other session calibrates the instrument.
SCIENCE = "ep"
# The parameter in quadrature with δ. It is the coefficient of g_z, and must be zero even if the principle is violated.
DELTA_Z = "delta_z"


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    """Return the two baseline methods that put values in the gaps of a series."""
    return [Plugin("zero", f"{__name__}.fillers:Zero"), Plugin("linear", f"{__name__}.fillers:Linear")]


@hookimpl
def microscope_estimators() -> list[Plugin]:
    """Return the estimators: weighted least squares in the frequency domain, and two baselines."""
    return [
        Plugin("adam", f"{__name__}.adam:Adam"),
        Plugin("ols", f"{__name__}.ols:Ols"),
        Plugin("taper", f"{__name__}.taper:Taper"),
    ]


@hookimpl
def microscope_systematics() -> list[Plugin]:
    """Return the terms that model the difference of the two accelerometers, and two models of its drift."""
    return [
        Plugin("equivalence", f"{__name__}.couplings:Equivalence"),
        Plugin("gravity_gradient", f"{__name__}.mechanics:GravityGradient"),
        Plugin("inertia", f"{__name__}.mechanics:Inertia"),
        Plugin("mass_motion", f"{__name__}.mechanics:MassMotion"),
        Plugin("common_mode", f"{__name__}.couplings:CommonMode"),
        Plugin("quadratic", f"{__name__}.couplings:Quadratic"),
        Plugin("angular_coupling", f"{__name__}.couplings:AngularCoupling"),
        Plugin("polynomial", f"{__name__}.drift:Polynomial"),
        Plugin("temperature", f"{__name__}.drift:Temperature"),
    ]


@hookimpl
def microscope_calibrations() -> list[Plugin]:
    """Return the EP test, the one purpose that the core defines. The calibrations proper come from a plugin."""
    return [Plugin(SCIENCE, f"{__name__}.science:EquivalenceTest")]


@hookimpl
def microscope_readers() -> list[Plugin]:
    """Return the reader of the mission's own format."""
    return [Plugin("mission", "microscope_core.io.mission.plugin:MissionReader")]
