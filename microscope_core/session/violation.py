"""Adding a violation δ of the equivalence principle to a session's data, for an injection test or for blinding.

A violation adds δ g_x to the difference of the two test masses' accelerations, where g_x is the Earth's gravity along
the instrument's x axis.
"""

from attrs import evolve

from microscope_core.data.session import Session


def inject_violation(session: Session, delta: float) -> Session:
    """Return the session with a further violation `delta` in its accelerations."""
    if not delta:
        return session
    half_difference = session["half_difference"] + delta * session["gravity"][0] / 2
    return evolve(session, channels={**session.channels, "half_difference": half_difference})
