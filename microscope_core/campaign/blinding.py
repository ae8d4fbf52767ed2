"""Blind analysis: a hidden violation δ of the equivalence principle is added to the raw data, and removed at the end.

Shifting the data, and not the answer, makes every later step blind without its knowing. The fits, the cache, the
exported data and the report all describe data that hold the hidden δ. The analysis fits δ and subtracts it, so its
estimate moves by exactly the offset, and its calibrations and null tests do not move. Unblinding is thus a subtraction.

The offset comes from a key file (`io/stored/blinding_keys.py`). A campaign is a set of measurement sessions, and a
segment is a session or a part of one that is fitted in one piece.
"""

import logging
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path

from attrs import evolve

from microscope_core.builtin import DELTA_Z
from microscope_core.campaign.cache.job_cache import JobCache
from microscope_core.campaign.context import OpenCampaign
from microscope_core.campaign.opening import PathLike
from microscope_core.campaign.screening import Screening
from microscope_core.data.blinding import Blinding, Unblinding
from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import add_diagnostics, note, warning
from microscope_core.data.estimate import Estimate
from microscope_core.data.markup import BLIND
from microscope_core.data.result import Result
from microscope_core.data.session_result import SessionResult
from microscope_core.errors import InputError
from microscope_core.io.files.atomic import require_writable
from microscope_core.io.stored.blinding_keys import BlindingKey, create_key, read_key
from microscope_core.io.stored.documents import write_json
from microscope_core.io.stored.result_folder import staging_folder
from microscope_core.io.stored.results import load_result, read_truth, result_identifier, save_result
from microscope_core.io.stored.robustness import ROBUSTNESS, describes, load_robustness
from microscope_core.session.segments import delta_parameter_name

log = logging.getLogger(__name__)

# The rough σ for a new key comes from at most this many valid samples of each segment. That is 20 orbits at 4 Hz.
_ROUGH_SAMPLES = 476_000
# A key hides δ too weakly if σ is this many times what the key was made for. Its offset may then be under 5σ.
_MAX_SIGMA_RATIO = 4.0


def check_key_file(path: PathLike | None, earlier: Blinding | None) -> None:
    """Raise InputError, before any long work, if the key file `path` cannot serve a run.

    earlier: the blinding of a blind result that the run repeats, or None.
    """
    if path is None:
        return
    if earlier is not None:
        matching_key(Path(path), earlier)
    elif Path(path).exists():
        read_key(Path(path))
    else:
        require_writable(Path(path).parent)


def matching_key(path: Path, blinding: Blinding) -> BlindingKey:
    """Return the key in the file `path`. Raise InputError unless it is the one that `blinding` names."""
    key = read_key(path)
    if key.fingerprint != blinding.key:
        raise InputError(f"{path} is not the key that this result was blinded with. Give that key file.")
    return key


def key_for_campaign(path: Path, campaign: OpenCampaign, screening: Screening) -> BlindingKey:
    """Return the key in the file `path`. If there is no such file, make one that suits the campaign's precision."""
    if delta_parameter_name(campaign.segments) is None:
        raise InputError("A blind run hides δ, but no EP session is there to measure it. Add one, or run openly.")
    if path.exists():
        return read_key(path)
    key = create_key(path, _rough_sigma(campaign, screening))
    log.warning(f"Made the key file {path}. Keep it safe: without it, the result can never be unblinded.")
    return key


def _rough_sigma(campaign: OpenCampaign, screening: Screening) -> float:
    """Return roughly the statistical error of δ, from one quick fit of each segment. Nothing of it is stored."""
    settings = campaign.analysis.settings
    clean = evolve(settings.clean, enabled=False)
    quick = evolve(settings, max_passes=1, joint=False, propagate="analytic", per_session=(), clean=clean)
    shortened = tuple(evolve(segment, max_samples=_ROUGH_SAMPLES) for segment in screening.segments)
    uncached = evolve(
        campaign,
        analysis=evolve(campaign.analysis, settings=quick),
        cache=JobCache(),
        progress=lambda _, done, total: campaign.progress("Sizing the hidden offset", done, total),
    )
    driver, solution, _ = uncached.solve(evolve(screening, segments=shortened), diagnose=False)
    name = delta_parameter_name(driver.segments)
    assert name is not None
    return float(solution.final.sigmas[driver.analysis.names.index(name)])


def mark_as_blind(result: Result, key: BlindingKey) -> Result:
    """Return the result of an analysis whose data held the offset of `key`, with the record and the warning of that."""
    assert result.headline is not None
    message = (
        f"{BLIND}: δ includes a hidden offset. Fix every choice of the analysis first, and then remove the offset "
        "with `microscope unblind`."
    )
    if result.parameters[result.headline].sigma > _MAX_SIGMA_RATIO * key.expected_sigma:
        message += " The key was made for a more precise campaign, so its offset may be only a few σ. Use a new key."
    return add_diagnostics(evolve(result, blinding=Blinding(key=key.fingerprint)), warning(Code.BLIND, message))


def truth_for_blind_result(truth: Mapping[str, float], delta_name: str | None) -> dict[str, float]:
    """Return a simulation's true values without δ, and without δ_z, which is proportional to it."""
    return {name: value for name, value in truth.items() if name not in (delta_name, DELTA_Z)}


def unblind(result: Result | PathLike, key: PathLike, *, out: PathLike | None = None) -> Result:
    """Remove the hidden offset from the result of a blind run, and return the open result. Nothing is fitted again.

    result: the blind result, or its folder or result.json.
    key: the key file that the run was blinded with.
    out: another folder, in which to save the open result. The blind one stays as it is.

    The open δ is the blind δ minus the offset, and has the same errors. `blinding.unblinded` records the date, the
    offset and the settings. Raises InputError if the result is not blind, or if the key is not its own.

    >>> import tempfile
    >>> import microscope_core as mc
    >>> simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 1}])
    >>> known = {name: {"value": x} for name, x in simulation.truth.items() if name != "delta_x"}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     blind = mc.run(simulation.sessions, priors=known, blind=f"{folder}/secret.key")
    ...     opened = mc.unblind(blind, f"{folder}/secret.key")
    >>> delta = opened.parameters["delta_x"]
    >>> blind.blind, opened.blind, abs(delta.value - simulation.truth["delta_x"]) < 4 * delta.sigma
    (True, False, True)
    """
    folder = None
    if not isinstance(result, Result):
        folder = Path(result) if Path(result).is_dir() else Path(result).parent
        result = load_result(result)
    if result.blinding is None or not result.blind:
        state = "is not blind" if result.blinding is None else "has been unblinded already"
        raise InputError(f"{folder or 'This result'} {state}, so it has no offset to remove.")
    if folder is not None and out is not None and Path(out).resolve() == folder.resolve():
        raise InputError(f"{out} holds the blind result, which must stay as the record. Give another folder.")
    opened = _without_offset(result, matching_key(Path(key), result.blinding))
    if out is not None:
        with staging_folder(Path(out)) as staging:
            save_result(opened, staging, Path(out))
            # The table of variations that was made while blind goes along, so that `publish` finds it.
            if folder is not None and (folder / ROBUSTNESS).is_file():
                robustness = load_robustness(folder)
                if describes(robustness, result):
                    write_json(staging / ROBUSTNESS, robustness)
    return opened


def _without_offset(result: Result, key: BlindingKey) -> Result:
    """Return a blind result with the key's offset subtracted wherever δ appears, and with the record of that."""
    name = result.headline
    offset = key.offset

    def shifted(parameters: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """Return the estimates with the offset taken from δ."""
        return {key: evolve(one, value=one.value - offset) if key == name else one for key, one in parameters.items()}

    date = datetime.now(UTC).isoformat(timespec="seconds")
    record = Unblinding(date=date, offset=offset, blind_result=result_identifier(result), settings=result.settings)
    message = f"This analysis was made blind, and was unblinded on {date[:10]}. Any change after that is not blind."
    injection = result.injection
    opened = evolve(
        result,
        parameters=shifted(result.parameters),
        passes=tuple(evolve(one, parameters=shifted(one.parameters)) for one in result.passes),
        sessions=tuple(_with_open_curves(evolve(one, parameters=shifted(one.parameters))) for one in result.sessions),
        injection=None if injection is None else evolve(injection, without=injection.without - offset),
        truth=_whole_truth(result),
        blinding=Blinding(key=key.fingerprint, unblinded=record),
        diagnostics=tuple(one for one in result.diagnostics if one.code != Code.BLIND),
    )
    return add_diagnostics(opened, note(Code.UNBLINDED, message))


def _with_open_curves(segment: SessionResult) -> SessionResult:
    """Return a segment's entry in which no curve shows the hidden offset as if it were a measured signal."""
    curves = segment.diagnostics
    if curves is None:
        return segment
    spectra = {"raw, with the offset" if label == "raw" else label: curve for label, curve in curves.spectra.items()}
    terms = {name: curve for name, curve in curves.terms.items() if name not in curves.signal_terms}
    return evolve(segment, diagnostics=evolve(curves, spectra=spectra, terms=terms))


def _whole_truth(result: Result) -> Mapping[str, float] | None:
    """Return the truth of a simulated campaign with δ put back, if the simulation's files are still there."""
    folder = result.source.folder if result.source else None
    stored = read_truth(Path(folder)) if result.truth is not None and folder else None
    if stored is None or truth_for_blind_result(stored, result.headline) != result.truth:
        return result.truth
    if result.injection and result.headline in stored:
        stored[result.headline] += result.injection.added
    return stored
