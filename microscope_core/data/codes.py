"""The codes of all diagnostics. A code never changes its spelling, so programs may rely on it.

A diagnostic is a note, a warning or a doubt that is attached to an answer. docs/diagnostics.md tells a user what each
code means and what to do about it. The comments below use these terms:

- A run of a series is a separately recorded piece of it. `run` is also the command that analyses a campaign.
- A campaign is a set of the satellite's sessions, or stretches of measurement. A segment is a part of one session that
  is fitted on its own.
- EP sessions measure δ, the violation of the equivalence principle. Its signal would be δ g_x, where g_x is the Earth's
  gravity along the sensitive axis, and would lie at the frequency f_EP.
- The model channels are the computed gravity, its gradient and the satellite's rotation.
"""

from enum import StrEnum


class Code(StrEnum):
    """What a diagnostic is about. Its severity, and not its code, decides whether the answer is trusted."""

    # Any fit, scan or run

    # How the data were read, and any samples that were lost in reading them.
    INPUT = "input"
    # A remark on the fit of one session of a campaign, or a plain sentence that came without a code.
    METHOD = "method"
    # An iteration reached its limit before it met its tolerance.
    NO_CONVERGENCE = "no-convergence"
    # An argument, or a part of one, had no effect.
    IGNORED = "ignored"
    # Segments, or runs, differ by more than their errors allow.
    DISAGREEMENT = "disagreement"
    # A session or a run took no part in the answer.
    LEFT_OUT = "left-out"

    # The fit of one series

    # The model explains the data to rounding error, so there is no noise to set an error bar.
    ROUNDING = "rounding"
    # The data have an offset that the design lacks.
    FREE_OFFSET = "free-offset"
    # How the noise model was chosen, or which part of it the data hardly constrain.
    NOISE_MODEL = "noise-model"
    # The residuals contradict the noise model.
    NOISE_MISFIT = "noise-misfit"
    # An error bar depends on the noise at frequencies that the record is too short to measure.
    SLOW_NOISE = "slow-noise"
    # How the measurement uncertainties of the samples were used.
    STATED_ERRORS = "stated-errors"
    # Error bars were enlarged, because the data scatter more than the noise model predicts.
    WIDENED = "widened"
    # Outliers, steps or changes of the noise level were detected.
    EVENTS = "events"
    # The cleaning failed, did not finish, or moved a value by more than it should.
    CLEANING = "cleaning"
    # Each run was given its own offset.
    RUN_OFFSETS = "run-offsets"
    # Filled data were fitted as if they were complete, which makes error bars too small and can bias the values.
    FILLED_DATA = "filled-data"
    # Filling the gaps has carried noise from loud frequencies to a signal's, and its error bar is needlessly large.
    LEAKAGE = "leakage"
    # The noise spectrum is higher than the residuals show, so the error bars were, or are, too large.
    OVERSTATED = "overstated"

    # The checks for bias

    # The low and the high frequencies give different values for a coefficient.
    BANDS_DISAGREE = "bands-disagree"
    # Some samples were filled in or copied, and not measured.
    UNMEASURED = "unmeasured"
    # Samples pile up at an end of the data's range.
    SATURATED = "saturated"
    # A spectral line that the design lacks moves a value.
    UNFITTED_LINE = "unfitted-line"
    # A remedy that the user asked for was applied.
    REMEDY = "remedy"

    # Scans

    # A peak may lie at one of its aliases.
    ALIAS = "alias"
    # There are more lines than the scan fits.
    MANY_LINES = "many-lines"
    # The search did not cover every frequency, or every direction on the sky.
    COVERAGE = "coverage"
    # The data last longer than the signal keeps its phase.
    COHERENCE = "coherence"
    # The scan took only the noise spectrum from the estimator that the user chose.
    SPECTRUM_ONLY = "spectrum-only"

    # A campaign's files and conventions

    # The data contradict the assumed scale, sign or axes of the accelerations, or make them implausible.
    CONVENTION = "convention"
    # The model channels and the accelerations are dated by different clocks.
    CLOCK_OFFSET = "clock-offset"
    # The model channels are sampled too sparsely to be interpolated.
    COARSE_MODEL = "coarse-model"
    # The same samples occur in two sessions.
    DUPLICATE = "duplicate"
    # Most of a session is masked.
    MASKED = "masked"
    # A segment holds too few cycles of its signal to give a reliable error bar.
    SHORT_SEGMENT = "short-segment"
    # A bad session was left out at the user's request.
    SKIPPED = "skipped"
    # A repeated run found other input files than the first run did.
    INPUTS_CHANGED = "inputs-changed"
    # A repeated run used other versions of the software than the first run did.
    VERSIONS_CHANGED = "versions-changed"

    # A campaign's plugins

    # A plugin that is not released with the core took part.
    OUTSIDE_PLUGIN = "outside-plugin"
    # The user left out a term or a calibration.
    WITHOUT = "without"
    # A term was left out of sessions that lack its channel.
    MISSING_CHANNEL = "missing-channel"

    # A campaign's calibration

    # No session and no prior constrains a parameter that could move δ.
    UNCALIBRATED = "uncalibrated"
    # Some parameters stayed at their priors.
    PRIOR = "prior"
    # A parameter has a prior and also a session, so the prior was only a starting value.
    PRIOR_UNUSED = "prior-unused"
    # A session's estimate contradicts the prior.
    PRIOR_CONFLICT = "prior-conflict"
    # A calibration is less precise than it is required to be.
    PRECISION = "precision"
    # The sessions can barely tell two parameters apart.
    DEGENERATE = "degenerate"
    # Repeated calibrations show that a parameter changes with time.
    AGEING = "ageing"

    # A campaign's measurement of δ

    # There is no EP session.
    NO_SCIENCE = "no-science"
    # The residuals of a session show something that the model lacks.
    POOR_FIT = "poor-fit"
    # A session's error is much larger than it would be if all of it were as quiet as its quiet stretches.
    COSTLY = "costly"
    # The fraction of samples that are masked is modulated at f_EP.
    MASK_LINE = "mask-line"
    # A quantity that must be zero is not.
    NULL_TEST = "null-test"
    # δ_z, the signal in quadrature with that of a violation, is not zero.
    DELTA_Z = "delta-z"
    # A disturbance follows g_x, and its coupling is unknown.
    UNKNOWN_SYSTEMATIC = "unknown-systematic"
    # δ includes a fake violation, which the user added to test the analysis.
    INJECTED = "injected"
    # δ includes the hidden offset of a blind analysis.
    BLIND = "blind"
    # The analysis was made blind, and the offset has since been removed.
    UNBLINDED = "unblinded"
