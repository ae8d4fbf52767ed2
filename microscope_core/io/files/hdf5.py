"""Listing and reading the datasets of an HDF5 file with h5py, for `containers.py`.

An HDF5 file is a graph of groups and datasets, which are joined by three kinds of link. A hard link is an ordinary
entry of a group, a soft link holds a path in the same file, and an external link holds a path in another file.

Left to itself, the library would follow an external link to any file on the machine. So this module resolves each link
itself, one step at a time, and opens only files in or below the folder of the file that the user named. It lists the
graph by a breadth-first search, which visits each object once, even if the links form a loop.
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
    as_text,
    base_name,
    group_of,
    join_name,
    scalar_attributes,
    sort_by_name,
)

# The most soft or external links that are followed to reach one object. It is HDF5's own limit, and also ends a loop.
_LONGEST_CHAIN = 16
# Attributes that the NetCDF library writes for its own use, and that so identify a NetCDF 4 file.
_NETCDF_ATTRIBUTES = ("_NCProperties", "_nc3_strict", "_Netcdf4Dimid")


def is_plain_netcdf(file: Any) -> bool:
    """Return whether an open HDF5 file is NetCDF 4, which that library can read without a loop or another file."""
    is_netcdf = _has_netcdf_attribute(file)
    seen = {file["/"]}
    groups = [file["/"]]
    while groups:
        group = groups.pop()
        for name in group:
            if not _is_hard_link(group, name):
                return False
            item = group[name]
            if item in seen or _is_stored_elsewhere(item) or _needs_h5py(item):
                return False
            seen.add(item)
            is_netcdf = is_netcdf or _has_netcdf_attribute(item)
            if isinstance(item, h5py.Group):
                groups.append(item)
    return is_netcdf


def list_contents(path: Path, open_file: Callable[[Path], Any]) -> Contents:
    """Return the attributes, variables and links of the HDF5 file `path`.

    open_file: returns the open `h5py.File` of a path. It must return the same object each time for the same path.
    """
    search = _GraphSearch(path, open_file)
    search.visit_all()
    numeric: dict[str, Variable] = {}
    texts: dict[str, Variable] = {}
    # This list can grow during the loop, when a dataset in a linked file refers to a dimension scale of that file.
    for node in search.datasets:
        name = search.names[node.item]
        # Each field of a compound dataset becomes a variable, as if the dataset were a group.
        for member in node.item.dtype.names or ("",):
            dtype = node.item.dtype[member] if member else node.item.dtype
            if dtype.kind in "biuf" or h5py.check_string_dtype(dtype):
                variable = search.describe(node)
                found = numeric if dtype.kind in "biuf" else texts
                found[join_name(name, member)] = _as_member(variable, member) if member else variable
            else:
                search.unread[join_name(name, member)] = f"it holds {dtype.name} values, which are not real numbers"
    # Only a numeric variable can serve as the coordinate of an axis.
    variables = {}
    for name, variable in numeric.items():
        coordinates = tuple(scale if scale in numeric else "" for scale in variable.dimensions)
        variables[name] = evolve(variable, dimensions=coordinates)
    attributes = scalar_attributes(open_file(path).attrs)
    return Contents(attributes, sort_by_name(variables), texts, search.links, search.unread)


def _as_member(variable: Variable, member: str) -> Variable:
    """Return the description of one field of a compound dataset. The dataset's unit cannot be that of every field."""
    attributes = {key: value for key, value in variable.attributes.items() if key.lower() not in ("unit", "units")}
    links = tuple(join_name(link, member) for link in variable.links)
    return evolve(variable, source=evolve(variable.source, member=member), attributes=attributes, links=links)


def stored_values(file: Any, source: Source, cut: Cut) -> tuple[NDArray[Any], Any]:
    """Return the part `cut` of a dataset as it is stored, and the dataset's attributes, which say how to decode it."""
    dataset = file[source.name]
    values = dataset.fields(source.member) if source.member else dataset
    return np.asarray(values[cut]), dataset.attrs


@frozen
class _Node:
    """A group or a dataset, and where it is stored.

    path: the file that holds it.
    inner_path: a path to it inside that file that uses only hard links.
    item: its h5py object.
    """

    path: Path
    inner_path: str
    item: Any


@define
class _GraphSearch:
    """A search through one file and the files that it links to, which gives each group and dataset one name.

    An object is named after a hard link if it has one. Its other names are recorded as links.

    path: the file that the user named.
    open_file: returns the open `h5py.File` of a path.
    names: the name of each h5py object that has been reached.
    datasets: the datasets whose values can be read.
    links: for each further name of an object, the name that the object was given.
    unread: for each name that cannot be read, the reason.
    _references: for each h5py object, every name that leads to it, with the group that holds that name.
    """

    path: Path
    open_file: Callable[[Path], Any]
    names: dict[Any, str] = field(factory=dict)
    datasets: list[_Node] = field(factory=list)
    links: dict[str, str] = field(factory=dict)
    unread: dict[str, str] = field(factory=dict)
    _references: dict[Any, list[tuple[str, _Node]]] = field(factory=dict)

    def visit_all(self) -> None:
        """Fill in the fields by visiting every entry of every group. Hard links are taken before any other link."""
        hard_links: deque[tuple[_Node, str]] = deque()
        other_links: deque[tuple[_Node, str]] = deque()

        def queue_entries(group: _Node) -> None:
            for entry in group.item:
                if isinstance(entry, str):  # h5py gives bytes for a name that it cannot decode.
                    queue = hard_links if _is_hard_link(group.item, entry) else other_links
                    queue.append((group, entry))

        root = self._root(self.path)
        self.names[root.item] = ""
        queue_entries(root)
        while hard_links or other_links:
            group, entry = (hard_links or other_links).popleft()
            name = join_name(self.names[group.item], entry)
            try:
                node = self._resolve(group, entry, [])
            except InputError as error:
                self.unread[name] = str(error)
                continue
            self._references.setdefault(node.item, []).append((name, group))
            if node.item in self.names:
                self.links[name] = self.names[node.item]
            elif isinstance(node.item, h5py.Group):
                self.names[node.item] = name
                queue_entries(node)
            else:
                self._add_dataset(node, name)

    def describe(self, node: _Node) -> Variable:
        """Return the description of a dataset that the search has reached."""
        dataset = node.item
        references = self._references.get(dataset, [])
        scales = [self._scale_name(node, axis) for axis in dataset.dims]
        if dataset.ndim == 1 and dataset.is_scale:
            scales = [self.names[dataset]]
        axes = tuple(scale or axis.label for scale, axis in zip(scales, dataset.dims, strict=True))
        # The groups that refer to the dataset come first, then the one that stores it, then the root of its file.
        file = self.open_file(node.path)
        groups = [group.item for _, group in references]
        groups += [file["/" + group_of(node.inner_path)], file["/"]]
        group_attributes = tuple(scalar_attributes(group.attrs) for group in dict.fromkeys(groups))
        source = Source(node.path, node.inner_path, is_netcdf=False)
        other_names = tuple(name for name, _ in references[1:])
        attributes = scalar_attributes(dataset.attrs)
        return Variable(tuple(dataset.shape), axes, tuple(scales), attributes, source, group_attributes, other_names)

    def _add_dataset(self, node: _Node, name: str) -> None:
        """Name an object that is not a group, and add it to `datasets` if it has values that can be read."""
        item = node.item
        self.names[item] = name
        if _is_stored_elsewhere(item):
            self.unread[name] = "it is virtual, or kept in raw files. Save its values in the file itself"
        elif missing := _missing_filter(item):
            self.unread[name] = f"it is compressed by {missing}, which h5py lacks. Save it again with gzip, or none"
        elif isinstance(item, h5py.Dataset) and _is_matlab_text(item):
            self.unread[name] = "it is text of MATLAB's"
        elif isinstance(item, h5py.Dataset) and item.shape is not None and not _is_dimension_placeholder(item):
            self.datasets.append(node)

    def _scale_name(self, node: _Node, axis: Any) -> str:
        """Return the name of the dimension scale (the coordinate dataset) of an axis of `node`, or "" if it has none.

        A scale that no link has led to is added, under a name that starts with its file's.
        """
        if not len(axis):
            return ""
        scale = axis[0]
        if scale not in self.names:
            self._add_dataset(_Node(node.path, scale.name.strip("/"), scale), f"{node.path.name}{scale.name}")
        return self.names[scale]

    def _root(self, path: Path) -> _Node:
        """Return the root group of a file."""
        return _Node(path, "", self.open_file(path)["/"])

    def _resolve(self, start: _Node, target: str, chain: list[str]) -> _Node:
        """Return the object at the HDF5 path `target`, counted from the group `start` unless it is absolute.

        chain: the soft and external links that have been followed so far. This call appends to it.

        Raises InputError if a link leads nowhere, or to a file that may not be opened.
        """
        node = self._root(start.path) if target.startswith("/") else start
        for part in target.split("/"):
            if part in ("", "."):
                continue
            link = node.item.get(part, getlink=True) if isinstance(node.item, h5py.Group) else None
            if link is None or len(chain) > _LONGEST_CHAIN:
                raise InputError(f"it links to {target} in {node.path.name}, where there is nothing")
            if isinstance(link, h5py.HardLink):
                node = _Node(node.path, join_name(node.inner_path, part), node.item[part])
                continue
            chain.append(part)
            if isinstance(link, h5py.ExternalLink):
                node = self._root(self._find_linked_file(node.path, link.filename))
            node = self._resolve(node, link.path, chain)
        return node

    def _find_linked_file(self, linking_file: Path, filename: str) -> Path:
        """Return the file that an external link in `linking_file` names, if it is in or below the user's file's folder.

        As the library does, this also tries `filename` without its folders, since the files may have been moved after
        the link was made. Raises InputError if neither is there.
        """
        allowed_folder = self.path.parent.resolve()
        filename = filename.replace("\\", "/")
        for candidate in (filename, base_name(filename)):
            if candidate.startswith("//"):  # On Windows, that names another machine.
                continue
            target = (linking_file.parent / candidate).resolve()
            if target.is_relative_to(allowed_folder) and archives.is_file(target):
                return self.path if target == self.path.resolve() else target
        raise InputError(f"it links to {filename}, which is not beside {self.path.name}. Put that file there")


def _is_hard_link(group: Any, name: str) -> bool:
    """Return whether the entry `name` of an h5py group is a hard link, without following it."""
    return isinstance(group.get(name, getlink=True), h5py.HardLink)


def _has_netcdf_attribute(item: Any) -> bool:
    """Return whether an h5py object has an attribute that only the NetCDF library writes."""
    return any(key in item.attrs for key in _NETCDF_ATTRIBUTES)


def _is_stored_elsewhere(item: Any) -> bool:
    """Return whether an h5py object is a dataset whose values are in other files: a virtual or an external dataset."""
    return isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)


def _needs_h5py(item: Any) -> bool:
    """Return whether an object is a dataset that the NetCDF library cannot give us: LZF-compressed, or compound."""
    return isinstance(item, h5py.Dataset) and (item.compression == "lzf" or bool(item.dtype.names))


def _missing_filter(item: Any) -> str | None:
    """Return the name of a filter, such as a compression, that a dataset needs and h5py lacks, or else None."""
    if not isinstance(item, h5py.Dataset):
        return None
    properties = item.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            return f"the filter {as_text(name) or code}"
    return None


def _is_matlab_text(dataset: Any) -> bool:
    """Return whether a dataset is a text of MATLAB's, which is stored as integers."""
    return scalar_attributes(dataset.attrs).get("MATLAB_class") == "char"


def _is_dimension_placeholder(dataset: Any) -> bool:
    """Return whether a dataset is the unwritten one that NetCDF 4 stores for a dimension that has no coordinates."""
    return "not a netCDF variable" in str(dataset.attrs.get("NAME", ""))
