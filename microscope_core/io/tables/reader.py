"""Open a user's file as a `Table`, whether it is text, `.npy`, NetCDF or HDF5, and whether or not it is compressed.

The kind of file is recognised by its suffix or by its first bytes. Anything else is taken for text.
"""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from attrs import evolve

from microscope_core.data.missing_markers import Markers
from microscope_core.data.spectrum import Spectrum
from microscope_core.errors import InputError
from microscope_core.io.files import archives
from microscope_core.io.files.compression import first_bytes, without_compression_suffix
from microscope_core.io.files.containers import has_container_signature, is_container
from microscope_core.io.files.npy import read_array
from microscope_core.io.files.text import read_text
from microscope_core.io.tables.datasets import read_datasets
from microscope_core.io.tables.layout import parse_layout
from microscope_core.io.tables.table import Table

# The words that --delimiter accepts for the characters that are hard to type in a shell.
_DELIMITER_WORDS = {"tab": "\t", "\\t": "\t", "space": " "}
# The bytes with which every `.npy` file starts.
_NPY_SIGNATURE = b"\x93NUMPY"


def read_table(
    path: Path,
    delimiter: str | None = None,
    decimal: str | None = None,
    markers: Markers | None = None,
    y: str | None = None,
    select: Sequence[str] = (),
) -> Table:
    """Return the table in a file, or in an archive that holds one file.

    delimiter: the character between the cells of a text table, or "tab" or "space". It is inferred if None.
    decimal: the decimal mark of a text table, "." or ",". It is inferred if None.
    markers: the numbers and the words that stand for a missing value. By default, the usual ones do.
    y: in a NetCDF or HDF5 file, the name of the series' dataset. The likeliest is taken if None.
    select: in a NetCDF or HDF5 file, the values of --select, which choose a station, a level or a cell.
    """
    markers = markers or Markers()
    delimiter = _DELIMITER_WORDS.get(delimiter or "", delimiter)
    if (delimiter is not None and len(delimiter) != 1) or delimiter in ('"', "\n", "\r"):
        raise InputError(f"--delimiter is {delimiter!r}; give one character, tab or space.")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal is {decimal!r}; give . or a comma.")
    if archives.is_archive(path):
        members = archives.files_below(path)
        if len(members) != 1:
            raise InputError(f"{path} holds {len(members)} files. Name one, as in {path / 'table.csv'}.")
        path = members[0]

    uncompressed_name = without_compression_suffix(path)
    is_netcdf_or_hdf5 = is_container(uncompressed_name) or has_container_signature(path)
    if is_netcdf_or_hdf5:
        table = read_datasets(path, y, select)
    elif select:
        raise InputError(f"--select is for NetCDF and HDF5 files, and {path} is neither. Choose its column with --y.")
    elif uncompressed_name.suffix.lower() == ".npy" or first_bytes(path, len(_NPY_SIGNATURE)) == _NPY_SIGNATURE:
        table = _read_npy(path)
    else:
        layout = parse_layout(read_text(path), path, delimiter, markers.words)
        table = Table(path, layout.names, layout, decimal)
    return evolve(table, markers=markers)


def read_spectrum(path: Path) -> Spectrum:
    """Return the noise spectrum in a table of two columns: the frequency, and the one-sided power spectral density.

    The rows are sorted by frequency, and a row at zero frequency is left out. All other numbers must be positive.
    """
    table = read_table(path)
    if table.width != 2:
        raise InputError(f"{path} has {table.width} columns; a spectrum has two, the frequency and the density.")
    frequencies = table.numbers(0)
    density = table.numbers(1)
    rows = [row for row in np.argsort(frequencies) if frequencies[row] != 0]
    for row in rows:
        if not (frequencies[row] > 0 and density[row] > 0):
            raise InputError(f"{path}, {table.row_name(row)}: the frequency and the density must be positive. Mend it.")
    if not rows:
        raise InputError(f"{path} has no row above zero frequency. Check that it is the right file.")
    return Spectrum(frequencies[rows], density[rows])


def _read_npy(path: Path) -> Table:
    """Return the table in a `.npy` file: one series, a matrix of columns, or a record array with named fields."""
    array = read_array(path)
    names = array.dtype.names or ()
    max_dimensions = 1 if names else 2
    if array.ndim > max_dimensions:
        raise InputError(f"{path} has shape {array.shape}; save one series, or one column for each series.")
    if names:
        columns = np.column_stack([array[name] for name in names])
    else:
        columns = array.reshape(len(array), -1)
        if len(columns) == 1:  # A single row is one series.
            columns = columns.T
    return Table(path, names, columns.astype(float, copy=False))
