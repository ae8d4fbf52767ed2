"""Repeat a campaign's analysis under variations, and tabulate how far each one moves δ.

δ is the violation of the equivalence principle. A campaign is a set of measurement sessions, and a segment is a session
or a part of one that is fitted in one piece. The steps are:

1. Solve the main analysis again, from the fits that its run has cached.
2. Leave out segments, by solving their equations again (`subsets.py`).
3. Run the whole analysis with each variation of the settings (`variants.py`).
4. Compare each shift with the scatter that noise alone would give it (`shifts.py`).
"""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from attrs import evolve, frozen

from microscope_core.campaign.blinding import check_key_file
from microscope_core.campaign.context import Context, OpenCampaign
from microscope_core.campaign.driver import CampaignSolution
from microscope_core.campaign.opening import open_campaign
from microscope_core.campaign.robustness.shifts import DeltaEstimate, shift_sigma
from microscope_core.campaign.robustness.subsets import Subset, estimate_without, usual_subsets
from microscope_core.campaign.robustness.variants import (
    Variant,
    changes_method,
    own_variants,
    settings_of,
    usual_variants,
)
from microscope_core.campaign.run import require_own_methods, solve_campaign
from microscope_core.data.diagnostics import doubts_among
from microscope_core.data.result import Result
from microscope_core.data.robustness import Robustness, VariantResult
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError, MicroscopeError
from microscope_core.io.mission.campaign_file import Campaign
from microscope_core.io.stored.documents import unstructure
from microscope_core.io.stored.results import result_identifier

# The groups of usual variations, in the order of the table.
GROUPS = ("method", "mask", "drift", "cleaning", "combination", "leave-one-out", "split")
# In σ. If the main analysis, done again, differs from the stored result by more than this, the table says so. Results
# of earlier releases are held to agree with today's within it.
_REPEAT_TOLERANCE = 0.3


@frozen(eq=False)
class _Outcome:
    """One whole analysis of the campaign: its result, its solution, and its δ with linearly propagated errors."""

    result: Result
    solution: CampaignSolution
    estimate: DeltaEstimate


@frozen(eq=False)
class _Analyser:
    """What all the analyses of one campaign share.

    campaign: the sessions.
    methods: the user's own objects, by the names of the arguments of `run`.
    key_file: the key with which the data are blinded, or None.
    context: where the jobs run and where their results are cached.
    """

    campaign: Campaign | Sequence[Session]
    methods: Mapping[str, object]
    key_file: Path | None
    context: Context

    def analyse(self, settings: Settings, label: str) -> _Outcome:
        """Analyse the campaign with these settings, and show the progress under `label`."""

        def solve(campaign: OpenCampaign) -> _Outcome:
            """Solve the open campaign."""
            result, _, solution = solve_campaign(campaign, self.key_file)
            if result.headline is None:
                raise InputError("No EP session is left, so δ is not measured.")
            return _Outcome(result, solution, estimate_without(solution.campaign, (), result.headline))

        def progress(stage: str, done: int, total: int) -> None:
            """Pass the progress on, with the label before the stage's name."""
            self.context.progress(f"{label}: {stage}", done, total)

        # The settings replace the campaign's own whole. Merged into them, they could not remove an option.
        campaign = self.campaign
        if isinstance(campaign, Campaign):
            campaign = evolve(campaign, settings=Settings())
        opener = partial(open_campaign, campaign, None, unstructure(settings), self.methods, has_key=True)
        return evolve(self.context, progress=progress).work_on(opener, solve)


def vary_analysis(
    result: Result,
    campaign: Campaign | Sequence[Session],
    methods: Mapping[str, object],
    key_file: Path | None,
    context: Context,
    groups: Collection[str] | None,
    variants: Mapping[str, Mapping[str, Any]],
) -> Robustness:
    """Return the table of variations of the analysis that gave `result`.

    campaign: its sessions.
    methods: the user's own objects that it was given, as `given_methods` returns them.
    key_file: the key file of a blind result.
    groups: the names of the `GROUPS` of usual variations to make, or None for all.
    variants: the user's own variations, as changes of the settings by name.
    """
    groups = _checked_groups(groups)
    own = own_variants(variants)
    _require_variable_result(result, methods, key_file)
    analyser = _Analyser(campaign, methods, key_file, context)
    main = analyser.analyse(result.settings, "Main result")

    system = main.solution.campaign
    refitted = [*(variant for variant in usual_variants(system.analysis) if variant.group in groups), *own]
    rows = [_refitted_row(variant, main, analyser) for variant in refitted]
    rows += [_subset_row(subset, main) for subset in usual_subsets(system) if subset.group in groups]

    assert result.headline is not None
    stored = result.parameters[result.headline]
    repeated = main.result.parameters[result.headline]
    notes = []
    if abs(repeated.value - stored.value) > _REPEAT_TOLERANCE * stored.sigma or main.result.inputs != _session_inputs(
        result
    ):
        notes.append(
            f"The files or the software have changed since the result was made: the same analysis now gives a δ that "
            f"differs by {(repeated.value - stored.value) / stored.sigma:+.2g}σ. The shifts are from that new δ."
        )
    return Robustness(
        delta=repeated.value,
        sigma=repeated.sigma,
        rows=tuple(rows),
        blind=result.blind,
        trusted=result.trusted,
        result=result_identifier(result),
        notes=tuple(notes),
    )


def _session_inputs(result: Result) -> dict[str, str]:
    """Return the checksums of a result's input files, without that of a file that gave the noise spectrum."""
    return {path: checksum for path, checksum in result.inputs.items() if not path.startswith("noise/")}


def _checked_groups(groups: Collection[str] | None) -> set[str]:
    """Return the names of the groups in their own spelling. "none" stands for no group."""
    if groups is None:
        return set(GROUPS)
    names = {group.strip().lower().replace("_", "-") for group in ([groups] if isinstance(groups, str) else groups)}
    unknown = names - {*GROUPS, "none"}
    if unknown:
        raise InputError(f"No group of variants is named {min(unknown)!r}. Choose from {', '.join(GROUPS)}, or none.")
    return names


def _require_variable_result(result: Result, methods: Mapping[str, object], key_file: Path | None) -> None:
    """Raise InputError unless the result has one δ, and all that is needed to repeat it has been given."""
    if result.headline is None or result.headline in result.settings.per_session:
        raise InputError("This result has no single δ to vary. It needs an EP session, and δ not under per_session.")
    if result.blind and key_file is None:
        raise InputError("This result is blind, and its variants must be too. Give its key file with --key (key=).")
    if not result.blind and key_file is not None:
        raise InputError("This result is not blind, so it takes no key. Leave out --key (key= in Python).")
    check_key_file(key_file, result.blinding)
    require_own_methods(result, [*methods, "reader"])


def _refitted_row(variant: Variant, main: _Outcome, analyser: _Analyser) -> VariantResult:
    """Run the analysis with a variant's settings, and return its row. A failure gives a row too."""
    replaced = {*variant.changes, *(("estimator", "gapfill", "noise") if changes_method(variant) else ())}
    methods = {name: method for name, method in analyser.methods.items() if name not in replaced}
    try:
        settings = settings_of(variant, main.solution.campaign.analysis)
        outcome = evolve(analyser, methods=methods).analyse(settings, variant.name)
    except MicroscopeError as error:
        return VariantResult(variant=variant.name, group=variant.group, status="failed", message=str(error))
    result = outcome.result
    assert result.headline is not None
    estimate = result.parameters[result.headline]
    # A doubt that the main result has too is no news about this variant.
    main_codes = {one.code for one in doubts_among(main.result.diagnostics)}
    doubts = [one.message for one in doubts_among(result.diagnostics) if one.code not in main_codes]
    return VariantResult(
        variant=variant.name,
        group=variant.group,
        delta=estimate.value,
        sigma=estimate.sigma,
        shift=estimate.value - main.result.parameters[result.headline].value,
        shift_sigma=shift_sigma(main.estimate, outcome.estimate),
        status="ok" if result.trusted else "not trusted",
        message=" ".join(doubts[:1]),
        methods=tuple(name for name in (result.settings.estimator, result.settings.gapfill) if name),
    )


def _subset_row(subset: Subset, main: _Outcome) -> VariantResult:
    """Return the row of the main analysis without some of its segments."""
    name = main.result.headline
    assert name is not None
    try:
        estimate = estimate_without(main.solution.campaign, subset.omitted, name)
    except MicroscopeError as error:
        return VariantResult(variant=subset.name, group=subset.group, status="failed", message=str(error))
    reported = main.result.parameters[name]
    shift = estimate.value - main.estimate.value
    return VariantResult(
        variant=subset.name,
        group=subset.group,
        delta=reported.value + shift,
        sigma=reported.sigma * estimate.sigma / main.estimate.sigma,
        shift=shift,
        shift_sigma=shift_sigma(main.estimate, estimate),
    )
