"""What differs between a run and the earlier one that it repeats.

A run is one analysis of a campaign, which is a set of measurement sessions. Its result records its settings, the
versions of the software and a checksum of each input file, so `campaign/run.py` can repeat it from that result alone.
The diagnostics made here tell the user why the repeated run may have another answer.
"""

from collections.abc import Iterator, Sequence

from microscope_core.data.codes import Code
from microscope_core.data.diagnostics import Diagnostic, note, warning
from microscope_core.data.result import Result

# A message names at most this many files or sessions, so that it stays readable.
_MOST_NAMED = 4


def compare_with_earlier(result: Result, earlier: Result, new_sessions: Sequence[str]) -> Iterator[Diagnostic]:
    """Yield a warning if the input files have changed since the `earlier` run, and a note if the software has.

    new_sessions: those that have appeared in the campaign's folder since, and that the repeated run passed over.
    """
    changes = list(_changes_of_inputs(result, earlier))
    if new_sessions:
        changes.append(f"these sessions are new, and were not fitted: {_abbreviated_list(new_sessions)}")
    if changes:
        message = f"The inputs have changed since the run that this one repeats: {'; '.join(changes)}."
        yield warning(Code.INPUTS_CHANGED, message + _describe_change_of_delta(result, earlier))
    versions = [
        f"{name} {earlier.plugins[name]} is now {version}"
        for name, version in result.plugins.items()
        if earlier.plugins.get(name, version) != version
    ]
    if versions:
        message = f"The software has changed since the run that this one repeats: {', '.join(versions)}."
        yield note(Code.VERSIONS_CHANGED, message + _describe_change_of_delta(result, earlier))


def _changes_of_inputs(result: Result, earlier: Result) -> Iterator[str]:
    """Yield a clause for each kind of change: sessions that are gone, files that differ, and sessions now unusable."""
    assert result.source is not None and earlier.source is not None
    gone = [name for name in earlier.source.sessions if name not in result.source.sessions]
    if gone:
        yield f"these sessions are gone: {_abbreviated_list(gone)}"
    # Other flags may fit other sessions, so the files are compared only in the sessions that both runs read.
    in_both = set(map(_session_of, result.inputs)) & set(map(_session_of, earlier.inputs))
    paths = sorted(path for path in {*result.inputs, *earlier.inputs} if _session_of(path) in in_both)
    changed = [path for path in paths if result.inputs.get(path) != earlier.inputs.get(path)]
    if changed:
        yield f"these files were changed, added or removed: {_abbreviated_list(changed)}"
    left_out_before = {one.name for one in earlier.left_out}
    newly_bad = [one.name for one in result.left_out if one.cause == "bad" and one.name not in left_out_before]
    if newly_bad:
        yield f"these sessions can no longer be used: {_abbreviated_list(newly_bad)}"


def _session_of(path: str) -> str:
    """Return the session's name from the path under which a result records one of its files."""
    return path.partition("/")[0]


def _abbreviated_list(names: Sequence[str]) -> str:
    """Return the first few names joined by commas, and the number of those that are not shown."""
    more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + more


def _describe_change_of_delta(result: Result, earlier: Result) -> str:
    """Return a sentence, with a space before it, on how far δ (the violation of the equivalence principle) has moved.

    Return "" unless both runs measured δ. If only one of them is blind, the change would reveal its hidden offset.
    """
    if result.headline is None or result.headline != earlier.headline or result.blind != earlier.blind:
        return ""
    now = result.parameters[result.headline]
    then = earlier.parameters[result.headline]
    return f" δ has moved by {(now.value - then.value) / then.sigma:+.2g}σ."
