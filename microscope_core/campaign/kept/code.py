"""A digest of the code that this process runs. It is read from the files, so it exists only if the two agree."""

import hashlib
import importlib.util
import os
import re
import sys
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from typing import Self

from attrs import define, field, frozen

from microscope_core.campaign.kept.libraries import in_library_folder, installed_libraries
from microscope_core.registry.imports import imported_after, note_imports

_IMPORT = re.compile(r"^[ \t]*(?:from[ \t]+(\w+)[\w.]*[ \t]+import\b|import[ \t]+(\w[\w., ]*))", re.MULTILINE)
# A package's tables count as its code does, but not what running it leaves behind.
_NOT_CODE = (".pyc", ".nbi", ".nbc", ".log")

# Each imported package's digest when it was first taken. A file server's clock may lag behind ours; this needs none.
_first_digests: dict[tuple[str, str | None, bool], str] = {}


class Unknowable(Exception):
    """What a job would compute cannot be told from outside. The message says why, as a clause."""

    @classmethod
    def change_in(cls, thing: str) -> Self:
        return cls(f"a change in {thing} could not be seen")


@frozen
class _Package:
    """Its own digest, and the names of the packages that it imports or requires."""

    digest: str
    needs: frozenset[str] = frozenset()


@define(eq=False)
class RunningCode:
    """It reads each file once, so one serves for one run. digests: of each package that was asked for."""

    digests: dict[str, str] = field(init=False, factory=dict)
    _packages: dict[tuple[str, bool], _Package | str] = field(init=False, factory=dict)
    _change_times: dict[Path, float | None] = field(init=False, factory=dict)

    def digest_of(self, module: str) -> str:
        """Of its whole package, and of each package that this needs in turn: a library's as it was installed."""
        top = module.partition(".")[0]
        if top == "__main__":
            raise Unknowable.change_in("a method that the script itself defines")
        if top in sys.stdlib_module_names:
            return ""
        if top not in self.digests:
            note_imports()
            found, waiting = {}, [top]
            while waiting:
                if (name := waiting.pop()) not in found:
                    found[name] = self._package(name, whole=name == top)
                    waiting += sorted(found[name].needs - sys.stdlib_module_names - {"__main__"})
            listed = sorted((name, package.digest) for name, package in found.items())
            self.digests[top] = hashlib.sha256(ascii((sys.version_info[:], listed)).encode()).hexdigest()
        return self.digests[top]

    def changed_file(self) -> Path | None:
        """One that has changed since a digest was taken of it."""
        return next((path for path, then in self._change_times.items() if _change_time(path) != then), None)

    def _package(self, name: str, *, whole: bool) -> _Package:
        """Nothing is imported. An installed library's files are not read, unless it is wanted `whole`."""
        spec = _spec_of(name)
        located = (spec.submodule_search_locations or [spec.origin or ""]) if spec else []
        places = [Path(place) for place in located if place]
        whole = whole or not all(map(in_library_folder, places))
        if (name, whole) not in self._packages:
            try:
                self._packages[name, whole] = self._read(name, spec, places, whole)
            except Unknowable as obstacle:
                self._packages[name, whole] = str(obstacle)
            except OSError as error:
                self._packages[name, whole] = f"{error.filename} cannot be read"
        if isinstance(package := self._packages[name, whole], str):
            raise Unknowable(package)
        return package

    def _read(self, name: str, spec: ModuleSpec | None, places: list[Path], whole: bool) -> _Package:
        library = installed_libraries().behind(name) if spec else None
        digest, needs = (
            hashlib.sha256(library.identity.encode() if library else b""),
            set(library.needs if library else ()),
        )
        if spec and library and not whole:  # an installer writes all the files anew, so one tells of the rest
            self._watch(spec, [Path(spec.origin)] if spec.origin else [])
        elif spec and (files := _files_in(places)):
            self._watch(spec, [*files.values()])
            for inside, path in files.items():
                content = path.read_bytes()
                digest.update(inside.encode(errors="replace") + hashlib.sha256(content).digest())
                if path.suffix == ".py":
                    _require_fresh_bytecode(path, content)
                    needs |= _imported_by(content)
        elif whole:
            raise Unknowable.change_in(f"the module {name}, which has no file,")
        if spec and imported_after(spec) is not None:
            first = _first_digests.setdefault((name, spec.origin, whole), digest.hexdigest())
            if first != digest.hexdigest():
                raise _outdated(name)
        return _Package(digest.hexdigest(), frozenset(needs))

    def _watch(self, package: ModuleSpec, files: list[Path]) -> None:
        times, imported = {path: _change_time(path) for path in files}, imported_after(package)
        if imported is not None and any(time is None or time > imported for time in times.values()):
            raise _outdated(package.name)
        self._change_times = times | self._change_times


def _outdated(name: str) -> Unknowable:
    return Unknowable(f"{name} may have changed since Python imported it, so restart Python to be sure of its code")


def _change_time(path: Path) -> float | None:
    """In s since 1970. A copy can carry an old modification time, but not an old ctime; Windows has no such one."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ctime if os.name == "posix" else max(status.st_ctime, status.st_mtime)


def _spec_of(name: str) -> ModuleSpec | None:
    try:
        return importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return None


def _files_in(places: list[Path]) -> dict[str, Path]:
    """By their paths from the folder that holds the package, without what is hidden."""
    files = {path.relative_to(place.parent): path for place in places for path in (place, *place.rglob("*"))}
    return {
        inside.as_posix(): path
        for inside, path in sorted(files.items())
        if not any(part.startswith((".", "__pycache__")) for part in inside.parts)
        and path.suffix not in _NOT_CODE
        and path.is_file()
    }


def _imported_by(source: bytes) -> set[str]:
    statements = ("".join(pair) for pair in _IMPORT.findall(source.decode(errors="replace")))
    return {one.split()[0].partition(".")[0] for names in statements for one in names.split(",") if one.strip()}


def _require_fresh_bytecode(path: Path, source: bytes) -> None:
    """Python trusts its compiled copy of a file whose size and second of modification are the same as before."""
    cached = Path(importlib.util.cache_from_source(str(path)))
    if (compiled := _change_time(cached)) is None or compiled > (_change_time(path) or 0):
        return
    loader = SourceFileLoader(path.stem, str(path))
    try:
        fresh = loader.get_code(path.stem) == loader.source_to_code(source, str(path))
    except (SyntaxError, ValueError, EOFError):
        fresh = False
    if not fresh:
        raise Unknowable(f"Python may run an old copy of {path}, so delete {cached} and restart it")
