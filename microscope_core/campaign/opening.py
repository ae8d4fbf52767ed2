"""Opening a campaign: from the user's path and arguments to checked settings and a list of sessions.

A campaign is a set of measurement sessions that are analysed together. The user gives it as a folder, as a campaign
file, or as sessions in memory. This file merges the campaign's own settings with the user's changes, checks the
sessions that those settings name, and drops the excluded ones. `campaign/planning.py` then loads the methods and
divides the sessions into segments, which are the pieces that are fitted. No samples are read yet.

The satellite has two instruments, SUEP and SUREF, which are never combined. `unit` chooses between them.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from microscope_core.campaign.planning import plan_run
from microscope_core.data.estimate import Estimate
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import FILE_KEYS, Campaign, matching_sessions, read_campaign
from microscope_core.io.mission.listed_session import ListedSession
from microscope_core.io.mission.names import unit_of
from microscope_core.io.stored.documents import merge_documents, structure, unstructure
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment

PathLike = str | os.PathLike[str]
# A folder or a campaign file, a campaign that has been listed already, or sessions in memory.
GivenCampaign = PathLike | Campaign | Sequence[Session]


def given_methods(
    estimator: object, gapfill: object, drift: object, signals: object, calibrations: Sequence[object]
) -> dict[str, object]:
    """Return those of the arguments that are not None, by name, as `open_campaign` takes them.

    Each method is a plugin's name or the user's own object. A single signal is put in a list.
    """
    if isinstance(signals, str) or not isinstance(signals, Sequence | None):
        signals = [signals]
    given = {
        "estimator": estimator,
        "gapfill": gapfill,
        "drift": drift,
        "signals": signals,
        "calibrations": calibrations,
    }
    return {key: value for key, value in given.items() if value is not None}


def open_campaign(
    path: GivenCampaign,
    unit: str | None,
    changes: Mapping[str, Any],
    methods: Mapping[str, object],
    *,
    has_key: bool = False,
) -> tuple[Analysis, list[Segment], list[LeftOut]]:
    """Return the run's methods and settings, the segments to fit, and the sessions that are already left out.

    changes: the settings that override the campaign's own, by their keys in a campaign file.
    methods: the methods that override those of the settings, as `given_methods` returns them.
    has_key: the caller will blind the data. Without that, the campaign of a blind result is refused.
    """
    campaign, changes = list_campaign(path, unit, changes)
    if isinstance(campaign, Campaign) and campaign.blinding is not None and not has_key:
        raise InputError(
            "That result is blind, and analysing its sessions openly would reveal δ. To repeat it, give `run` its key "
            "file with --key (key= in Python). For anything else, unblind it first."
        )
    sessions, settings, other_unit_names = _sessions_and_settings(campaign, unit)
    if isinstance(changes.get("priors"), Mapping):
        changes = {**changes, "priors": _as_priors(changes["priors"])}
    # Settings hold only text, so a noise that is given as a spectrum or a model travels with the methods.
    if not isinstance(changes.get("noise"), str | None):
        methods = {**methods, "noise": changes["noise"]}
        changes = {**changes, "noise": "given"}
    settings = structure(merge_documents(unstructure(settings), changes), Settings, "The settings")

    names = [session.name for session in sessions]
    # One campaign file may serve both instruments, so it may name the other one's sessions too.
    names_of_both_units = [*names, *other_unit_names]
    excluded = matching_sessions(names_of_both_units, settings.exclude)
    # These calls serve only to raise an error for a pattern that matches no session.
    matching_sessions(names, [span.session for span in (*settings.clean.add, *settings.clean.veto)], "clean")
    matching_sessions(names_of_both_units, [span.session for span in settings.mask.spans], "mask.spans")
    matching_sessions(
        names_of_both_units, [one for entry in settings.systematics for one in entry.sessions], "systematics"
    )
    campaign_wide_systematics = [entry.name for entry in settings.systematics if not entry.sessions]
    if len(set(campaign_wide_systematics)) < len(campaign_wide_systematics):
        raise InputError("Two entries of systematics have the same name. Rename or join them.")

    included = [session for session in sessions if session.name not in excluded]
    if not included:
        raise InputError("exclude leaves no session. Remove some of its entries.")
    analysis, segments, left_out = plan_run(included, settings, methods)
    left_out += [LeftOut(name, "excluded", "It is listed under `exclude`.") for name in names if name in excluded]
    return analysis, segments, left_out


def list_campaign(
    path: GivenCampaign, unit: str | None, changes: Mapping[str, Any]
) -> tuple[Campaign | Sequence[Session], Mapping[str, Any]]:
    """Return the campaign with its sessions listed, and those of the `changes` that are settings of the analysis.

    The other changes, such as `sessions` and `channels`, say which files are read, and are applied here.
    """
    about_files = {key: value for key, value in changes.items() if key in FILE_KEYS}
    settings = {key: value for key, value in changes.items() if key not in FILE_KEYS}
    if isinstance(path, str | os.PathLike):
        return read_campaign(Path(path).absolute(), unit, changes=about_files), settings
    if about_files:
        raise InputError(f"{', '.join(about_files)} can describe only files, but these sessions are in memory.")
    return path, settings


def _as_priors(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the priors, with each estimate of an earlier result turned into the table {value, sigma}.

    A derived quantity is no parameter, and is dropped. So is a parameter that the earlier run left at 0 ± 0, because as
    a prior it would claim that the parameter is known to be zero.
    """
    priors = {}
    for name, prior in given.items():
        if not isinstance(prior, Estimate):
            priors[name] = prior
        elif prior.status != "derived" and (prior.status != "prior" or prior.value or prior.sigma):
            priors[name] = {"value": prior.value, "sigma": prior.sigma}
    return priors


def _sessions_and_settings(
    path: Campaign | Sequence[Session], unit: str | None
) -> tuple[Sequence[ListedSession | Session], Settings, Sequence[str]]:
    """Return the chosen instrument's sessions, the campaign's own settings, and the other one's sessions' names."""
    if isinstance(path, Campaign):
        return path.sessions, path.settings, path.other_unit
    given = [session for session in path if isinstance(session, Session)] if isinstance(path, Sequence) else []
    if not given or len(given) < len(path):
        raise InputError("Give a folder, a campaign file, or a list of sessions such as simulate(...).sessions.")
    # A session whose name mentions neither instrument is taken to belong to the chosen one.
    sessions = [session for session in given if unit is None or unit_of(session.name) in (None, unit.upper())]
    if len({unit_of(session.name) for session in sessions} - {None}) > 1:
        raise InputError("The sessions come from both SUEP and SUREF, which are never combined. Choose with unit=.")
    if len({session.name for session in sessions}) < len(sessions):
        raise InputError("Two sessions have the same name. Remove or rename one.")
    return sessions, Settings(), [session.name for session in given if session not in sessions]
