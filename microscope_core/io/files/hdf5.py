"""HDF5 files, with their links.

Left to itself, the library follows a link to any file of the machine. So each is followed here, one step at a time,
and only to a file in the folder of the one that was named.
"""

from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from attrs import define, evolve, field, frozen
from numpy.typing import NDArray

from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.contents import (
    Contents,
    Cut,
    Source,
    Variable,
    in_order_of_names,
    joined,
    plain_attributes,
    short,
)

# HDF5's own limit on a chain of links, which also ends a loop.
_LONGEST_CHAIN = 16
_NETCDF_MARKS = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid")


def is_plain_netcdf(file: Any) -> bool:
    """Whether it is NetCDF 4, with nothing that would lead that library round a loop or into another file."""
    marked, seen, groups = any(mark in file.attrs for mark in _NETCDF_MARKS), {file["/"]}, [file["/"]]
    while groups:
        group = groups.pop()
        for name in group:
            if not isinstance(group.get(name, getlink=True), h5py.HardLink):
                return False
            if (found := group[name]) in seen or _is_stored_elsewhere(found):
                return False
            seen.add(found)
            marked = marked or any(mark in found.attrs for mark in _NETCDF_MARKS)
            groups += [found] if isinstance(found, h5py.Group) else []
    return marked


def contents(path: Path, opened: Callable[[Path], Any]) -> Contents:
    """`opened` gives the open file of a path, the same each time."""
    walk = _Walk(path, opened)
    walk.everywhere()
    numbers, texts = {}, {}
    for place in walk.datasets:  # it grows by the scales that only a linked file names
        if place.found.dtype.kind in "biuf":
            numbers[walk.names[place.found]] = walk.variable(place)
        elif h5py.check_string_dtype(place.found.dtype):
            texts[walk.names[place.found]] = walk.variable(place)
    labelled = {
        name: evolve(variable, dimensions=tuple(label if label in numbers else "" for label in variable.dimensions))
        for name, variable in numbers.items()
    }
    return Contents(plain_attributes(opened(path).attrs), in_order_of_names(labelled), texts, walk.links, walk.unread)


def stored_values(file: Any, name: str, cut: Cut) -> tuple[NDArray[Any], Any]:
    """As they are stored, with the attributes that say what they mean."""
    return np.asarray(file[name][cut]), file[name].attrs


@frozen
class _Place:
    """A group or a dataset. `inside` leads to it in its file by hard links alone."""

    path: Path
    inside: str
    found: Any


@define
class _Walk:
    """Each group and dataset gets one name, from a hard link if it has one. Its other names are `links`."""

    path: Path
    opened: Callable[[Path], Any]
    names: dict[Any, str] = field(factory=dict)
    datasets: list[_Place] = field(factory=list)
    links: dict[str, str] = field(factory=dict)
    unread: dict[str, str] = field(factory=dict)
    _holders: dict[Any, list[tuple[str, _Place]]] = field(factory=dict)

    def everywhere(self) -> None:
        hard: deque[tuple[_Place, str]] = deque()
        soft: deque[tuple[_Place, str]] = deque()

        def enter(group: _Place) -> None:
            for own in (own for own in group.found if isinstance(own, str)):
                (hard if isinstance(group.found.get(own, getlink=True), h5py.HardLink) else soft).append((group, own))

        self.names[(root := self._root(self.path)).found] = ""
        enter(root)
        while hard or soft:
            group, own = (hard or soft).popleft()
            name = joined(self.names[group.found], own)
            try:
                place = self._followed(group, own, [])
            except InputError as error:
                self.unread[name] = str(error)
                continue
            self._holders.setdefault(place.found, []).append((name, group))
            if place.found in self.names:
                self.links[name] = self.names[place.found]
            elif isinstance(place.found, h5py.Group):
                self.names[place.found] = name
                enter(place)
            else:
                self._add(place, name)

    def variable(self, place: _Place) -> Variable:
        found, holders = place.found, self._holders.get(place.found, [])
        scales = [self._scale_name(place, axis) for axis in found.dims]
        if found.ndim == 1 and found.is_scale:
            scales = [self.names[found]]
        axes = tuple(scale or axis.label for scale, axis in zip(scales, found.dims, strict=True))
        groups = [group.found for _, group in holders]
        groups += [self.opened(place.path)["/" + place.inside.rpartition("/")[0]], self.opened(place.path)["/"]]
        around = tuple(plain_attributes(group.attrs) for group in dict.fromkeys(groups))
        source, links = Source(place.path, place.inside, False), tuple(name for name, _ in holders[1:])
        return Variable(tuple(found.shape), axes, tuple(scales), plain_attributes(found.attrs), source, around, links)

    def _add(self, place: _Place, name: str) -> None:
        found = place.found
        self.names[found] = name
        if _is_stored_elsewhere(found):
            self.unread[name] = "it is virtual, or kept in raw files. Save its values in the file itself"
        elif isinstance(found, h5py.Dataset) and found.shape is not None and not _is_bare_dimension(found):
            self.datasets.append(place)

    def _scale_name(self, place: _Place, axis: Any) -> str:
        if not len(axis):
            return ""
        if (scale := axis[0]) not in self.names:
            self._add(_Place(place.path, scale.name.strip("/"), scale), f"{place.path.name}{scale.name}")
        return self.names[scale]

    def _root(self, path: Path) -> _Place:
        return _Place(path, "", self.opened(path)["/"])

    def _followed(self, start: _Place, way: str, chain: list[str]) -> _Place:
        place = self._root(start.path) if way.startswith("/") else start
        for part in (part for part in way.split("/") if part not in ("", ".")):
            link = place.found.get(part, getlink=True) if isinstance(place.found, h5py.Group) else None
            if link is None or len(chain) > _LONGEST_CHAIN:
                raise InputError(f"it links to {way} in {place.path.name}, where there is nothing")
            if isinstance(link, h5py.HardLink):
                place = _Place(place.path, joined(place.inside, part), place.found[part])
                continue
            chain.append(part)
            if isinstance(link, h5py.ExternalLink):
                place = self._root(self._beside(place.path, link.filename))
            place = self._followed(place, link.path, chain)
        return place

    def _beside(self, linking: Path, written: str) -> Path:
        """As the library does, it tries the bare name too: the link may date from before the files were moved."""
        folder, written = self.path.parent.resolve(), written.replace("\\", "/")
        for candidate in (written, short(written)):
            if not candidate.startswith("//"):  # on Windows, that names another machine
                target = (linking.parent / candidate).resolve()
                if target.is_relative_to(folder) and archives.is_file(target):
                    return self.path if target == self.path.resolve() else target
        raise InputError(f"it links to {written}, which is not beside {self.path.name}. Put that file there")


def _is_stored_elsewhere(found: Any) -> bool:
    return isinstance(found, h5py.Dataset) and bool(found.is_virtual or found.external)


def _is_bare_dimension(found: Any) -> bool:
    """NetCDF 4 stores one as a dataset that was never written."""
    return "not a netCDF variable" in str(found.attrs.get("NAME", ""))
