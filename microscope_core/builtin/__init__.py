"""The core's own methods, registered through the same hooks as any plugin."""

from microscope_core.hookspecs import Plugin, hookimpl

# The purpose of the sessions that test the equivalence principle; every other session calibrates.
SCIENCE = "ep"


@hookimpl
def microscope_gap_fillers() -> list[Plugin]:
    return [Plugin("zero", f"{__name__}.fillers:Zero"), Plugin("linear", f"{__name__}.fillers:Linear")]


@hookimpl
def microscope_estimators() -> list[Plugin]:
    return [Plugin("adam", f"{__name__}.adam:Adam"), Plugin("ols", f"{__name__}.ols:Ols")]


@hookimpl
def microscope_systematics() -> list[Plugin]:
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
    return [Plugin(SCIENCE, f"{__name__}.science:EquivalenceTest")]
