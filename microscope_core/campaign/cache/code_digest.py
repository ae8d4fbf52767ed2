"""SHA-256 digests of the code that this process runs, for the keys of the cache of finished jobs.

A cached result may be reused only if the same code would compute it again. So each key includes the digest of every
package that the job's objects come from. A package's digest covers:

- the version of Python;
- the package's own files, data tables included;
- each package that it imports or requires, and so on recursively. A library in site-packages is identified by the
  record that its installer left, which is much faster than reading its files. Any other package is read in full.

The digest is computed from the disk, but Python goes on running what it imported earlier. If the two may differ,
because a file has changed since its import or its bytecode is stale, there is no digest and `Uncacheable` is raised.
"""

import hashlib
import importlib.util
import os
import re
import sys
from functools import cached_property
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from typing import Self

from attrs import define, field, frozen

from microscope_core.campaign.cache.libraries import LibraryIndex, in_library_folder, installed_libraries
from microscope_core.registry.imports import earliest_import_time, record_imports

# An absolute import statement. Group 1 is "a" in "from a.b import c". Group 2 is "a.b as c, d" in "import a.b as c, d".
_IMPORT = re.compile(r"^[ \t]*(?:from[ \t]+(\w+)[\w.]*[ \t]+import\b|import[ \t]+(\w[\w., ]*))", re.MULTILINE)
# The files that running a package leaves behind: bytecode, Numba's cache and logs. All its other files are hashed.
_IGNORED_SUFFIXES = (".pyc", ".nbi", ".nbc", ".log")

# The first digest that this process took of each imported package, by (name, file, whether all its files were read).
# A later digest that differs reveals an edit even when the files' times do not, as when a file server's clock lags.
_first_digests: dict[tuple[str, str | None, bool], str] = {}


class Uncacheable(Exception):
    """A job cannot be given a reliable cache key, so its result must not be cached.

    The message gives the reason as a clause, which becomes part of a notice to the user.
    """

    @classmethod
    def cannot_detect_change_in(cls, thing: str) -> Self:
        """Return the exception for something that cannot be hashed. `thing` describes it, as a noun phrase."""
        return cls(f"a change in {thing} could not be seen")


@frozen
class _Package:
    """One top-level package, without the packages that it depends on.

    digest: the SHA-256 of its installation record, of its files, or of both, in hexadecimal.
    dependencies: the top-level names of the packages that it imports or requires directly.
    """

    digest: str
    dependencies: frozenset[str] = frozenset()


@define(eq=False)
class RunningCode:
    """Computes the digests of packages, and watches their files for later changes.

    An instance remembers what it has read, so each run of the analysis needs a new one.

    digests: for each top-level package that `digest_of` was asked about, the digest that it returned.
    _packages: by (name, whether all its files were read), each package seen so far, or why it has no digest.
    _change_times: when each watched file had last changed, as found when its package was first read.
    """

    digests: dict[str, str] = field(init=False, factory=dict)
    _packages: dict[tuple[str, bool], _Package | str] = field(init=False, factory=dict)
    _change_times: dict[Path, float | None] = field(init=False, factory=dict)

    @cached_property
    def _libraries(self) -> LibraryIndex:
        """Return the index of the installed libraries, which is looked up once in a run."""
        return installed_libraries()

    def digest_of(self, module: str) -> str:
        """Return the digest of the top-level package that holds `module`, and of all that package's dependencies.

        The digest of a module of the standard library is the empty string. Raise Uncacheable if the files on disk may
        not be the code that is running.
        """
        top_level = module.partition(".")[0]
        if top_level == "__main__":
            raise Uncacheable.cannot_detect_change_in("a method that the script itself defines")
        if top_level in sys.stdlib_module_names:
            return ""
        if top_level not in self.digests:
            record_imports()
            packages = self._package_and_dependencies(top_level)
            package_digests = sorted((name, package.digest) for name, package in packages.items())
            description = ascii((sys.version_info[:], package_digests))
            self.digests[top_level] = hashlib.sha256(description.encode()).hexdigest()
        return self.digests[top_level]

    def find_changed_file(self) -> Path | None:
        """Return a file that has changed since its package's digest was taken, or None if there is no such file."""
        for path, recorded_time in self._change_times.items():
            if _change_time(path) != recorded_time:
                return path
        return None

    def _package_and_dependencies(self, top_level: str) -> dict[str, _Package]:
        """Return, by name, a package and all that it depends on, directly or not, outside the standard library."""
        packages: dict[str, _Package] = {}
        to_visit = [top_level]
        while to_visit:
            name = to_visit.pop()
            if name not in packages:
                packages[name] = self._get_package(name, read_all_files=name == top_level)
                to_visit += sorted(packages[name].dependencies - sys.stdlib_module_names - {"__main__"})
        return packages

    def _get_package(self, name: str, *, read_all_files: bool) -> _Package:
        """Return one package's digest and dependencies, without importing it. A failure is remembered too.

        read_all_files: hash the files even if the package is an installed library. Any other package is always read.
        """
        spec = _find_spec(name)
        locations = _locations_of(spec) if spec else []
        read_all_files = read_all_files or not all(map(in_library_folder, locations))
        key = (name, read_all_files)
        if key not in self._packages:
            try:
                self._packages[key] = self._read_package(name, spec, locations, read_all_files)
            except Uncacheable as reason:
                self._packages[key] = str(reason)
            except OSError as error:
                self._packages[key] = f"{error.filename} cannot be read"
        package_or_reason = self._packages[key]
        if isinstance(package_or_reason, str):
            raise Uncacheable(package_or_reason)
        return package_or_reason

    def _read_package(
        self, name: str, spec: ModuleSpec | None, locations: list[Path], read_all_files: bool
    ) -> _Package:
        """Compute one package's digest and dependencies from the disk, and return them.

        spec: None if the package is not installed, as an optional dependency may not be. Its digest is then a constant.
        locations: the package's folders, or its single file.
        """
        digest = hashlib.sha256()
        dependencies: set[str] = set()
        library = self._libraries.find(name) if spec else None
        if library:
            digest.update(library.identity.encode())
            dependencies |= library.dependencies
        if spec and library and not read_all_files:
            # An installer writes all of a library's files anew, so watching one of them is enough.
            self._watch_files(spec, [Path(spec.origin)] if spec.origin else [])
        elif spec and (files := _files_in(locations)):
            self._watch_files(spec, list(files.values()))
            for relative_path, path in files.items():
                content = path.read_bytes()
                digest.update(relative_path.encode(errors="replace") + hashlib.sha256(content).digest())
                if path.suffix == ".py":
                    _require_fresh_bytecode(path, content)
                    dependencies |= _packages_imported_by(content)
        elif read_all_files:
            raise Uncacheable.cannot_detect_change_in(f"the module {name}, which has no file,")
        if spec and earliest_import_time(spec) is not None:  # the package has been imported
            first_digest = _first_digests.setdefault((name, spec.origin, read_all_files), digest.hexdigest())
            if first_digest != digest.hexdigest():
                raise _changed_since_import_error(name)
        return _Package(digest.hexdigest(), frozenset(dependencies))

    def _watch_files(self, package: ModuleSpec, files: list[Path]) -> None:
        """Record when each file last changed. Raise Uncacheable if that may have been after the package's import."""
        times = {path: _change_time(path) for path in files}
        earliest_import = earliest_import_time(package)
        if earliest_import is not None and any(time is None or time > earliest_import for time in times.values()):
            raise _changed_since_import_error(package.name)
        # A file that is already watched keeps the time that was recorded first.
        self._change_times = times | self._change_times


def _changed_since_import_error(name: str) -> Uncacheable:
    """Return the exception for a package whose files may be newer than the code that is running."""
    return Uncacheable(f"{name} may have changed since Python imported it, so restart Python to be sure of its code")


def _change_time(path: Path) -> float | None:
    """Return when a file last changed, in seconds since 1970, or None if it is missing or inaccessible.

    A copied file can keep an old modification time, but not an old status-change time (ctime), so the latter is used.
    On Windows, ctime is the time of creation, so the later of the two is taken there.
    """
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ctime if os.name == "posix" else max(status.st_ctime, status.st_mtime)


def _find_spec(name: str) -> ModuleSpec | None:
    """Return the import system's description of a top-level package, or None if the package cannot be found."""
    try:
        return importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None


def _locations_of(spec: ModuleSpec) -> list[Path]:
    """Return a package's folders, or the file of a single module. The list is empty if it has neither."""
    locations = spec.submodule_search_locations or [spec.origin or ""]
    return [Path(location) for location in locations if location]


def _files_in(locations: list[Path]) -> dict[str, Path]:
    """Return a package's files, sorted and keyed by their paths relative to the folder that holds the package.

    Hidden files, and those that running the package leaves behind, are omitted.
    """
    candidates = {}
    for location in locations:
        for path in (location, *location.rglob("*")):
            candidates[path.relative_to(location.parent)] = path
    files = {}
    for relative_path, path in sorted(candidates.items()):
        is_hidden = any(part.startswith((".", "__pycache__")) for part in relative_path.parts)
        if not is_hidden and path.suffix not in _IGNORED_SUFFIXES and path.is_file():
            files[relative_path.as_posix()] = path
    return files


def _packages_imported_by(source: bytes) -> set[str]:
    """Return the top-level names in a source file's absolute import statements, those inside functions included."""
    packages = set()
    for from_package, import_list in _IMPORT.findall(source.decode(errors="replace")):
        for clause in (from_package or import_list).split(","):
            if clause.strip():
                module = clause.split()[0]  # without any "as name"
                packages.add(module.partition(".")[0])
    return packages


def _require_fresh_bytecode(path: Path, source: bytes) -> None:
    """Raise Uncacheable if Python would load bytecode for this file that was not compiled from `source`.

    Python reuses a .pyc file whenever the source's size and modification time, to the second, are what they were. An
    edit can leave both unchanged.
    """
    bytecode_file = Path(importlib.util.cache_from_source(str(path)))
    compile_time = _change_time(bytecode_file)
    if compile_time is None or compile_time > (_change_time(path) or 0):
        return
    loader = SourceFileLoader(path.stem, str(path))
    try:
        is_fresh = loader.get_code(path.stem) == loader.source_to_code(source, str(path))
    except (SyntaxError, ValueError, EOFError):
        is_fresh = False
    if not is_fresh:
        raise Uncacheable(f"Python may run an old copy of {path}, so delete {bytecode_file} and restart it")
