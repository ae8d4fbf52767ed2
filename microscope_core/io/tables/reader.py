"""Opening a user's file as a table, whatever its kind."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from attrs import evolve

from microscope_core.data.missing_markers import Markers
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.compression import first_bytes, plain_name
from microscope_core.io.files.containers import has_container_signature, is_container
from microscope_core.io.files.npy import read_array
from microscope_core.io.files.text import read_text
from microscope_core.io.tables.datasets import read_datasets
from microscope_core.io.tables.layout import lay_out
from microscope_core.io.tables.table import Table


def read_table(
    path: Path,
    delimiter: str | None = None,
    decimal: str | None = None,
    markers: Markers | None = None,
    y: str | None = None,
    select: Sequence[str] = (),
) -> Table:
    """`delimiter` and `decimal` are inferred unless given.

    In an HDF5 or NetCDF file, `y` chooses the dataset, and `select` its station, level or cell.
    """
    markers = markers or Markers()
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(delimiter or "", delimiter)
    if (delimiter is not None and len(delimiter) != 1) or delimiter in ('"', "\n", "\r"):
        raise InputError(f"--delimiter is {delimiter!r}; give one character, tab or space.")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal is {decimal!r}; give . or a comma.")
    if archives.is_archive(path):
        members = archives.files_below(path)
        if len(members) != 1:
            raise InputError(f"{path} holds {len(members)} files. Name one, as in {path / 'table.csv'}.")
        path = members[0]
    if is_container(plain_name(path)) or has_container_signature(path):
        table = read_datasets(path, y, select)
    elif select:
        raise InputError(f"--select is for NetCDF and HDF5 files, and {path} is neither. Choose its column with --y.")
    elif plain_name(path).suffix.lower() == ".npy" or first_bytes(path, 6) == b"\x93NUMPY":
        table = _read_npy(path)
    else:
        layout = lay_out(read_text(path), path, delimiter, markers.words)
        table = Table(path, layout.names, layout, decimal)
    return evolve(table, markers=markers)


def read_spectrum(path: Path) -> Spectrum:
    """From two columns: frequency, and the one-sided density. A row at zero frequency is passed over."""
    table = read_table(path)
    if table.width != 2:
        raise InputError(f"{path} has {table.width} columns; a spectrum has two, the frequency and the density.")
    frequencies, density = table.numbers(0), table.numbers(1)
    rows = [row for row in np.argsort(frequencies) if frequencies[row] != 0]
    for row in rows:
        if not (frequencies[row] > 0 and density[row] > 0):
            raise InputError(f"{path}, {table.row(row)}: the frequency and the density must be positive. Mend it.")
    if not rows:
        raise InputError(f"{path} has no row above zero frequency. Check that it is the right file.")
    return Spectrum(frequencies[rows], density[rows])


def _read_npy(path: Path) -> Table:
    array = read_array(path)
    names = array.dtype.names or ()
    if array.ndim > (1 if names else 2):
        raise InputError(f"{path} has shape {array.shape}; save one series, or one column for each series.")
    columns = np.column_stack([array[name] for name in names]) if names else array.reshape(len(array), -1)
    return Table(path, names, (columns.T if len(columns) == 1 and not names else columns).astype(float, copy=False))
