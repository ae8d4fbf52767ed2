"""The description of what to simulate. The fields of these classes are the keys of a scenario file.

The instrument has two accelerometers, or sensors. One holds the inner test mass and the other the outer, and x is their
sensitive axis. A session is one uninterrupted measurement. f_orb is the orbital frequency and f_spin the satellite's
spin frequency. g_x, the Earth's gravity along x, oscillates at f_EP = f_orb + f_spin, and a violation of the
equivalence principle would add δ g_x to the difference of the sensors. A line is a sinusoid.

docs/simulation.md is the user's guide to these keys.
"""

from collections.abc import Mapping
from typing import Any, Literal

from attrs import Attribute, asdict, evolve, field, frozen, validators

from microscope_core.data.settings import require_finite, require_not_negative, require_positive
from microscope_core.errors import InputError
from microscope_core.io.mission.writer import Level

Vector = tuple[float, float, float]

# A validator that requires every component of a tuple to be finite.
_FINITE_VECTOR = validators.deep_iterable(require_finite)


@frozen(kw_only=True)
class Instrument:
    """The instrument's physical defects. The defaults are the inputs of Table 1 of Bergé et al., arXiv:2012.06484.

    delta: the Eötvös parameter δ, the relative difference of the two masses' free-fall accelerations.
    offcentring: the vector from the inner mass's centre to the outer's, in m.
    a_d: (a_d11, a_d12, a_d13). a_d11 is half the difference of the sensors' scale factors along x. The others are half
        the angle between the sensors' x axes, towards y and towards z, in rad.
    a_c: (a_c12, a_c13), the misalignment of x towards y and towards z that both sensors share, in rad.
    k2d: half the difference of the sensors' quadratic factors, in s²/m.
    k2c: the mean of the sensors' quadratic factors, in s²/m.
    c_d: half the difference of the sensors' responses along x to angular acceleration about each axis, in m/rad.
    bias: the constant offset along x of the inner sensor and of the outer, in m/s².
    """

    delta: float = field(default=1e-14, validator=require_finite)
    offcentring: Vector = field(default=(33.275e-6, -16.9e-6, -26.559e-6), validator=_FINITE_VECTOR)
    a_d: Vector = field(default=(9.877e-3, 1.5983e-3, -1.4026e-3), validator=_FINITE_VECTOR)
    a_c: tuple[float, float] = field(default=(2.99e-3, -3.75e-3), validator=_FINITE_VECTOR)
    k2d: float = field(default=5612.6, validator=require_finite)
    k2c: float = field(default=0.0, validator=require_finite)
    c_d: Vector = field(default=(0.0, 0.0, 0.0), validator=_FINITE_VECTOR)
    bias: tuple[float, float] = field(default=(2.5e-8, -1.2e-8), validator=_FINITE_VECTOR)


@frozen(kw_only=True)
class Reference:
    """The defects of SUREF, the reference instrument, with the keys and units of `Instrument`.

    None stands for the default. That is zero for δ, and otherwise SUEP's value times a fixed factor (`units.py`).
    """

    delta: float | None = None
    offcentring: Vector | None = None
    a_d: Vector | None = None
    a_c: tuple[float, float] | None = None
    k2d: float | None = None
    k2c: float | None = None
    c_d: Vector | None = None
    bias: tuple[float, float] | None = None

    def __attrs_post_init__(self) -> None:
        # `Instrument` checks the values.
        Instrument(**{name: value for name, value in asdict(self).items() if value is not None})


@frozen(kw_only=True)
class Disturbances:
    """The ordinary noise and disturbances of a session. By default there are none.

    noise: the noise spectrum of the sensors' difference: "design", "flight", "suep", "none", or a table's path.
    drag_free_noise: the spectral density of the drag that the thrusters fail to cancel, in m/s²/√Hz, up to 0.04 Hz.
    drag_free_line: the amplitude of that residual drag at f_EP, in m/s².
    jitter: the rms attitude error about each axis, in rad.
    thermal_drift: the scale of the slow change of temperature over a session, in K. Both sensors' biases follow it.
    stiffness: the acceleration along x per unit displacement of a test mass along any axis, in 1/s².
    glitches: the mean number of glitches (short, loud kicks to the satellite) per orbit.
    glitch_size: the smallest and the largest peak of a glitch, in m/s².
    glitch_modulation: the depths to which the glitches' rate is modulated at f_orb, f_spin and f_EP.
    saturation: the peak, in m/s², above which a glitch's first samples are flagged as invalid.
    losses: the mean number of telemetry losses per orbit.
    """

    noise: str = "none"
    drag_free_noise: float = field(default=0.0, validator=require_not_negative)
    drag_free_line: float = field(default=0.0, validator=require_not_negative)
    jitter: float = field(default=0.0, validator=require_not_negative)
    thermal_drift: float = field(default=0.0, validator=require_not_negative)
    stiffness: float = field(default=0.0, validator=require_finite)
    glitches: float = field(default=0.0, validator=require_not_negative)
    glitch_size: tuple[float, float] = field(
        default=(1.5e-8, 3e-7), validator=validators.deep_iterable(require_positive)
    )
    glitch_modulation: Vector = field(default=(0.2, 0.4, 0.3), validator=_FINITE_VECTOR)
    saturation: float = field(default=2.5e-7, validator=require_positive)
    losses: float = field(default=0.0, validator=require_not_negative)


@frozen(kw_only=True)
class Troubles:
    """The anomalies that spoil flight data, beyond the `Disturbances`. By default there are none.

    leaps: the number of steps of the bias per orbit.
    leap_size: the smallest and the largest step, in m/s².
    faint_glitches: the mean number of faint glitches per orbit.
    faint_size: the size of the smallest faint glitch, in m/s². Its area is this size times 1 s.
    faint_modulation: the depth to which g_x modulates the faint glitches' rate.
    lines: the largest amplitude of the lines at m f_orb + n f_spin, in m/s².
    louder: the largest factor by which the noise's amplitude rises during a part of each session.
    thermal_line: the amplitude, in K, of a temperature variation that is proportional to g_x.
    probe_noise: the rms noise of a temperature probe's reading, in K.
    eclipses: the change of the bias in the Earth's shadow, in m/s².
    stray_line: the amplitude, in m/s², of an unidentified line that lies a few cycles per session from f_EP.
    drifting_line: the amplitude, in m/s², of a line at f_spin whose amplitude and phase change slowly.
    mirrored_line: the amplitude, in m/s², of a line at f_spin that is modulated at f_orb. Its upper sideband imitates
        δ, and it has a mirror sideband at f_spin − f_orb.
    warm_up: the extra bias at the start of a session, in m/s². It decays within an hour or two.
    flips: the mean number of switches per orbit of a two-level bias (telegraph noise).
    freezes: the number of times per orbit that the telemetry repeats one value for some minutes.
    swarm: the mean number of sub-threshold glitches per orbit. Their rate follows g_x, which imitates δ.

    `lines`, `thermal_line`, `drifting_line` and `mirrored_line` act only in sessions in which the satellite spins.
    """

    leaps: float = field(default=0.0, validator=require_not_negative)
    leap_size: tuple[float, float] = field(default=(4e-11, 2e-9), validator=validators.deep_iterable(require_positive))
    faint_glitches: float = field(default=0.0, validator=require_not_negative)
    faint_size: float = field(default=1.2e-10, validator=require_positive)
    faint_modulation: float = field(default=0.7, validator=require_finite)
    lines: float = field(default=0.0, validator=require_not_negative)
    louder: float = field(default=1.0, validator=require_positive)
    thermal_line: float = field(default=0.0, validator=require_finite)
    probe_noise: float = field(default=0.0, validator=require_not_negative)
    eclipses: float = field(default=0.0, validator=require_finite)
    stray_line: float = field(default=0.0, validator=require_not_negative)
    drifting_line: float = field(default=0.0, validator=require_not_negative)
    mirrored_line: float = field(default=0.0, validator=require_not_negative)
    warm_up: float = field(default=0.0, validator=require_finite)
    flips: float = field(default=0.0, validator=require_not_negative)
    freezes: float = field(default=0.0, validator=require_not_negative)
    swarm: float = field(default=0.0, validator=require_not_negative)


@frozen(kw_only=True)
class Errors:
    """Errors in what the analysis is given or assumes. Each is an rms size, and by default there are none.

    time_offset: a constant error of the accelerations' time stamps in each session, in s.
    time_jitter: an independent error of each time stamp, in s.
    attitude: the error about each axis of the attitude with which gravity and its gradient are rotated, in rad.
    gravity: the error of each component of the gravity, in m/s².
    gradient: the error of each component of the gravity gradient, in 1/s².
    angular_velocity: the error of each component of the angular velocity, in rad/s. Its derivative follows it.
    coupling_drift: the rate at which a_d12 and a_d13, the couplings of y and z into x, drift, in rad per day. Each
        gets one random rate for the whole campaign.

    `knowledge_errors.py` gives the spectrum of the errors of the attitude, gravity, gradient and angular velocity.
    """

    time_offset: float = field(default=0.0, validator=require_not_negative)
    time_jitter: float = field(default=0.0, validator=require_not_negative)
    attitude: float = field(default=0.0, validator=require_not_negative)
    gravity: float = field(default=0.0, validator=require_not_negative)
    gradient: float = field(default=0.0, validator=require_not_negative)
    angular_velocity: float = field(default=0.0, validator=require_not_negative)
    coupling_drift: float = field(default=0.0, validator=require_not_negative)


@frozen(kw_only=True)
class Ageing:
    """The linear drift of the instrument's defects, from the start of the first session.

    a_d11: the change per year of the first component of `Instrument.a_d`.
    k2d: the change per year of `Instrument.k2d`, in s²/m.
    offcentring: the change per year of `Instrument.offcentring`, in m.
    """

    a_d11: float = field(default=0.0, validator=require_finite)
    k2d: float = field(default=0.0, validator=require_finite)
    offcentring: Vector = field(default=(0.0, 0.0, 0.0), validator=_FINITE_VECTOR)

    def apply(self, instrument: Instrument, years: float) -> Instrument:
        """Return the instrument as it is after this many years."""
        x, y, z = (start + years * rate for start, rate in zip(instrument.offcentring, self.offcentring, strict=True))
        a_d = (instrument.a_d[0] + years * self.a_d11, instrument.a_d[1], instrument.a_d[2])
        return evolve(instrument, offcentring=(x, y, z), a_d=a_d, k2d=instrument.k2d + years * self.k2d)

    @property
    def changing_parameters(self) -> set[str]:
        """Return the names of the parameters that drift, and so have no single true value."""
        rates = {
            "a_d11": self.a_d11,
            "thermal_coupling_1": self.a_d11,  # the measurable coupling to temperature depends on a_d11
            "k2d": self.k2d,
            "offcentring_x": self.offcentring[0],
            "offcentring_y": self.offcentring[1],
            "offcentring_z": self.offcentring[2],
        }
        return {name for name, rate in rates.items() if rate}


@frozen(kw_only=True)
class SessionSpec:
    """One entry in a scenario's list of sessions.

    purpose: "ep" for a test of the equivalence principle, or the name of a calibration, such as "a_d11". The plugin
        of that name says how the satellite and the masses move.
    orbits: the session's length in orbits, or None for the plugin's own.
    spin: f_spin / f_orb, or None for the plugin's own.
    glitches: the glitches per orbit, or None for the scenario's `Disturbances.glitches`.
    leaps: the steps of the bias per orbit, or None for the scenario's `Troubles.leaps`.
    wait: the days between the end of the previous session and the start of this one.
    """

    purpose: str
    orbits: float | None = field(default=None, validator=validators.optional(require_positive))
    spin: float | None = field(default=None, validator=validators.optional(require_not_negative))
    glitches: float | None = field(default=None, validator=validators.optional(require_not_negative))
    leaps: float | None = field(default=None, validator=validators.optional(require_not_negative))
    wait: float = field(default=0.0, validator=require_not_negative)


def _require_nonzero(_: object, attribute: "Attribute[Any]", vector: Vector) -> None:
    """Raise InputError if `vector` is zero, and so has no direction. This is an attrs validator."""
    if not any(vector):
        raise InputError(f"{attribute.name} is zero; give a vector in J2000.")


@frozen(kw_only=True)
class Signal:
    """An injected signal, amplitude × cos(2π frequency t − phase), of a kind that `microscope scan` searches for.

    The time t counts from the start of the first session that tests the equivalence principle.

    kind: "acceleration" is added to the sensors' difference as it is. "delta" is an oscillation of δ, and so is
        multiplied by g_x. "sky" is a differential acceleration in a fixed direction on the sky.
    amplitude: in m/s², or without unit for the kind "delta".
    frequency: in Hz.
    phase: in rad.
    direction: for the kind "sky", a vector of any length in the inertial frame J2000.
    """

    kind: Literal["acceleration", "delta", "sky"]
    amplitude: float = field(validator=require_finite)
    frequency: float = field(validator=require_not_negative)
    phase: float = field(default=0.0, validator=require_finite)
    direction: Vector = field(default=(0.0, 0.0, 1.0), validator=[_FINITE_VECTOR, _require_nonzero])


def _check_line_frequency(_: object, attribute: "Attribute[Any]", frequency: float | str) -> None:
    """Raise InputError unless the frequency is a known name, or a number that is not negative. This is a validator."""
    if not isinstance(frequency, str):
        require_not_negative(_, attribute, frequency)
    elif frequency not in ("f_orb", "f_spin", "f_EP"):
        raise InputError(f"frequency is {frequency!r}; give a number of Hz, or f_orb, f_spin or f_EP.")


@frozen(kw_only=True)
class ChannelLine:
    """One sinusoid of a further channel, amplitude × cos(2π frequency t − phase), with t from each session's start.

    amplitude: in the channel's SI unit. For a channel of several components, it may be a list with one for each.
    frequency: in Hz, or the name f_orb, f_spin or f_EP. A line at f_EP with no phase is in step with g_x.
    phase: in rad.
    """

    amplitude: tuple[float, ...] = field(validator=_FINITE_VECTOR)
    frequency: float | str = field(validator=_check_line_frequency)
    phase: float = field(default=0.0, validator=require_finite)


@frozen(kw_only=True)
class Waveform:
    """The waveform of a further channel, such as a magnetic field: a constant plus sinusoids.

    offset: the constant, in the channel's SI unit. A list makes a channel of that many components.
    lines: the sinusoids.
    """

    offset: tuple[float, ...] = field(default=(0.0,), validator=_FINITE_VECTOR)
    lines: tuple[ChannelLine, ...] = ()

    def __attrs_post_init__(self) -> None:
        lengths = {len(self.offset), *(len(line.amplitude) for line in self.lines)}
        if 0 in lengths or len(lengths - {1}) > 1:
            raise InputError("A channel's offset and amplitudes must each be one number, or lists of one length.")

    @property
    def components(self) -> int:
        """Return the number of the channel's components."""
        return max(len(values) for values in (self.offset, *(line.amplitude for line in self.lines)))


@frozen(kw_only=True)
class Scenario:
    """Everything that defines a simulated campaign, apart from its seed.

    sessions: the sessions, in order of time.
    instrument: the instrument's defects at the start.
    disturbances: the ordinary noise and disturbances.
    troubles: the anomalies of flight data.
    ageing: the drift of the instrument's defects.
    errors: the errors in what the analysis is given.
    unit: which of the satellite's two instruments flies the sessions, or "both". SUEP compares platinum with titanium,
        and the reference SUREF has two platinum masses.
    reference: SUREF's defects.
    level: which files are written. "N1a" holds each sensor's readings, and "N2a" their half difference and mean.
    start: the UTC date at which the campaign starts.
    orbit: the path of an orbit file in the format of CNES, or None for the mean sun-synchronous orbit.
    attitude: whether the sessions hold the attitude quaternions.
    signals: the injected signals.
    parameters: the true values of parameters that belong to a plugin's terms, by name, in SI units.
    channels: the waveform of each further channel that those terms need, by name.
    """

    sessions: tuple[SessionSpec, ...] = ()
    instrument: Instrument = Instrument()
    disturbances: Disturbances = Disturbances()
    troubles: Troubles = Troubles()
    ageing: Ageing = Ageing()
    unit: Literal["SUEP", "SUREF", "both"] = "SUEP"
    level: Level = "N2a"
    start: str = "2016-10-27T00:30:00"
    orbit: str | None = None
    attitude: bool = False
    signals: tuple[Signal, ...] = ()
    # A study's cache key is the scenario's repr. These four join it only if they are used, so old keys stay valid.
    parameters: Mapping[str, float] = field(
        factory=dict,
        hash=False,
        repr=False,
        validator=validators.deep_mapping(validators.instance_of(str), require_finite),
    )
    channels: Mapping[str, Waveform] = field(factory=dict, hash=False, repr=False)
    errors: Errors = field(default=Errors(), repr=False)
    reference: Reference = field(default=Reference(), repr=False)

    @property
    def changing_parameters(self) -> set[str]:
        """Return the names of the parameters that drift, and so have no single true value."""
        return self.ageing.changing_parameters | ({"a_d12", "a_d13"} if self.errors.coupling_drift else set())

    @property
    def with_attitude(self) -> bool:
        """Return whether the attitude is needed: because it was asked for, or for a signal of the kind "sky"."""
        return self.attitude or any(signal.kind == "sky" for signal in self.signals)
