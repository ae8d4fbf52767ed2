"""Identify an installed library from its installer's metadata, without reading the library's files.

The cache of finished jobs uses this to notice that a library has been upgraded. A distribution is what pip installs,
and its name need not be the name under which it is imported: `erfa` comes from the distribution pyerfa. One such
top-level name may also be shared by several distributions.
"""

import re
import sys
from collections import defaultdict
from contextlib import suppress
from functools import lru_cache
from importlib import metadata
from pathlib import Path

from attrs import field, frozen

from microscope_core.registry.installation import installed_package, intact, normalise_name, read_metadata_file

# The folders into which installers put libraries. Debian's Python uses the second.
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}
# The distribution's name, at the start of a requirement such as "numpy>=1.26".
_REQUIREMENT_NAME = re.compile(r"[\w.-]+")
# A distribution's RECORD file lists each installed file with its hash. These lines of it are for scripts, metadata and
# bytecode, which differ between two installations of the same code.
_INSTALLATION_SPECIFIC = re.compile(r"^\.\./|\.dist-info/|\.pyc,")


@frozen
class Library:
    """What is installed under one top-level import name.

    identity: a text with the names and versions of its distributions, and the hashes of their files as installed.
    dependencies: the import names of the distributions that those require, apart from optional extras.
    """

    identity: str
    dependencies: frozenset[str]


def in_library_folder(path: Path) -> bool:
    """Return whether the path lies under site-packages or dist-packages."""
    return not _LIBRARY_FOLDERS.isdisjoint(path.parts)


@frozen
class LibraryIndex:
    """The correspondence between import names and installed distributions, whose names are normalised.

    distributions: for each top-level import name, the distributions that provide it.
    import_names: for each distribution, the top-level import names that it provides.
    _found: the answers that `find` has given. Reading a large library's metadata takes tens of milliseconds.
    """

    distributions: dict[str, set[str]]
    import_names: dict[str, set[str]]
    _found: dict[str, Library | None] = field(init=False, factory=dict)

    def find(self, import_name: str) -> Library | None:
        """Return the library that has this import name, or None if no installed distribution provides it."""
        if import_name not in self._found:
            self._found[import_name] = self._read(import_name)
        return self._found[import_name]

    def _read(self, import_name: str) -> Library | None:
        """Return what `find` does, from the metadata on disk."""
        identity_lines = []
        dependencies: set[str] = set()
        for name in sorted(self.distributions.get(import_name, ())):
            # If several copies are installed, the first on the path is the one that Python imports.
            distribution = installed_package(name)
            if distribution is None:
                continue
            identity_lines += [name, distribution.version, *_recorded_files(distribution)]
            for required in _required_distributions(distribution):
                dependencies |= self.import_names.get(required, set())
        if not identity_lines:
            return None
        return Library("\n".join(identity_lines), frozenset(dependencies))


def _recorded_files(distribution: metadata.Distribution) -> list[str]:
    """Return the sorted lines of RECORD for the distribution's code and data. Each has a path, a hash and a size."""
    lines = read_metadata_file(distribution, "RECORD").splitlines()
    return sorted(line for line in lines if not _INSTALLATION_SPECIFIC.search(line))


def _required_distributions(distribution: metadata.Distribution) -> list[str]:
    """Return the normalised names of the distributions that this one requires, apart from its optional extras."""
    names = []
    for requirement in distribution.requires or ():
        condition = requirement.partition(";")[2]
        if "extra" not in condition:
            names.append(normalise_name(_REQUIREMENT_NAME.findall(requirement)[0]))
    return names


def installed_libraries() -> LibraryIndex:
    """Return the index of all that is installed. It is slow to build, so it is reused until a distribution changes."""
    metadata_folders = (info for folder in sys.path for info in Path(folder).glob("*-info"))
    return _build_index(tuple((info, _last_changes(info)) for info in metadata_folders))


def _last_changes(metadata_folder: Path) -> tuple[int, ...]:
    """Return when a distribution's metadata and its list of files last changed, in nanoseconds since 1970."""
    times = []
    for path in (metadata_folder, metadata_folder / "METADATA", metadata_folder / "RECORD"):
        with suppress(OSError):
            times.append(path.stat().st_mtime_ns)
    return tuple(times)


@lru_cache(maxsize=1)
def _build_index(metadata_folders: tuple[tuple[Path, tuple[int, ...]], ...]) -> LibraryIndex:
    """Return a new index of the installed distributions.

    metadata_folders: their .dist-info and .egg-info folders, with the times of their last changes. This argument
        serves only as the key of `lru_cache`.
    """
    distributions = defaultdict(set)
    import_names = defaultdict(set)
    for name, distribution in intact(metadata.distributions()):
        for import_name in _import_names(distribution):
            distributions[import_name].add(name)
            import_names[name].add(import_name)
    return LibraryIndex(dict(distributions), dict(import_names))


def _import_names(distribution: metadata.Distribution) -> set[str]:
    """Return the top-level names under which a distribution is imported: as it declares them, or from its files."""
    names = set(read_metadata_file(distribution, "top_level.txt").split())
    if not names:
        paths = (line.partition(",")[0] for line in read_metadata_file(distribution, "RECORD").splitlines())
        names = {path.partition("/")[0].removesuffix(".py") for path in paths if path.endswith(".py")}
    return {name for name in names if name.isidentifier() and name != "__pycache__"}
