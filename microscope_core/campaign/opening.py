"""From what a user gives to the methods of a run and the segments that it will fit."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from microscope_core.campaign.planning import prepare
from microscope_core.data.result import LeftOut
from microscope_core.data.session import Session
from microscope_core.data.settings import Settings
from microscope_core.errors import InputError
from microscope_core.io.mission.campaign_file import Campaign, ListedSession, named_among, read_campaign
from microscope_core.io.mission.names import unit_of
from microscope_core.io.stored.documents import merged, structure, unstructure
from microscope_core.session.analysis import Analysis
from microscope_core.session.segments import Segment

PathLike = str | os.PathLike[str]
GivenCampaign = PathLike | Campaign | Sequence[Session]


def given_methods(
    estimator: object, gapfill: object, drift: object, signals: object, calibrations: Sequence[object]
) -> dict[str, object]:
    """The names or objects that replace the settings' methods, as `open_campaign` takes them."""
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
    path: GivenCampaign, unit: str | None, changes: Mapping[str, Any], objects: Mapping[str, object]
) -> tuple[Analysis, list[Segment], list[LeftOut]]:
    """The methods, what is to be fitted, and the sessions that are already known to be left out."""
    sessions, settings, others = _sessions_and_settings(path, unit)
    if not isinstance(changes.get("noise"), str | None):  # a spectrum or a model, which no settings file can hold
        changes, objects = {**changes, "noise": "given"}, {**objects, "noise": changes["noise"]}
    settings = structure(merged(unstructure(settings), changes), Settings, "The settings")
    excluded = named_among([*(session.name for session in sessions), *others], settings.exclude)
    named_among(
        [s.name for s in sessions], [span.session for span in (*settings.clean.add, *settings.clean.veto)], "clean"
    )
    named_among(
        [*(s.name for s in sessions), *others],
        [one for line in settings.systematics for one in line.sessions],
        "systematics",
    )
    if len({line.name for line in settings.systematics if not line.sessions}) < sum(
        not line.sessions for line in settings.systematics
    ):
        raise InputError("Two entries of systematics have the same name. Rename or join them.")
    if not (wanted := [session for session in sessions if session.name not in excluded]):
        raise InputError("exclude leaves no session. Remove some of its entries.")
    analysis, segments, left_out = prepare(wanted, settings, objects)
    left_out += [LeftOut(s.name, "excluded", "It is listed under `exclude`.") for s in sessions if s.name in excluded]
    return analysis, segments, left_out


def _sessions_and_settings(
    path: GivenCampaign, unit: str | None
) -> tuple[Sequence[ListedSession | Session], Settings, Sequence[str]]:
    """Also the names of the other instrument's sessions."""
    if isinstance(path, str | os.PathLike | Campaign):
        campaign = path if isinstance(path, Campaign) else read_campaign(Path(path).absolute(), unit)
        return campaign.sessions, campaign.settings, campaign.other_unit
    given = [session for session in path if isinstance(session, Session)] if isinstance(path, Sequence) else []
    if not given or len(given) < len(path):
        raise InputError("Give a folder, a campaign file, or a list of sessions such as simulate(...).sessions.")
    sessions = [session for session in given if unit is None or unit_of(session.name) in (None, unit.upper())]
    if len({unit_of(session.name) for session in sessions} - {None}) > 1:
        raise InputError("The sessions come from both SUEP and SUREF, which are never combined. Choose with unit=.")
    if len({session.name for session in sessions}) < len(sessions):
        raise InputError("Two sessions have the same name. Remove or rename one.")
    return sessions, Settings(), [session.name for session in given if session not in sessions]
