"""Decoding the stored numbers of a NetCDF or HDF5 variable by the Climate and Forecast (CF) metadata conventions.

A variable's attributes say how to decode it:

- `scale_factor` and `add_offset` unpack it: value = stored × scale_factor + add_offset.
- `_FillValue` and `missing_value` are markers, which are stored in place of a missing sample.
- `valid_range`, or `valid_min` and `valid_max`, are limits. A stored number outside them is missing too.
- `_Unsigned = "true"` says that integers of a signed type are to be read as unsigned.

The netCDF4 library does the decoding, on a copy of the variable in memory. That way it serves plain HDF5 too, and an
attribute that was written in another type than its variable's can be converted first. The library would ignore such an
attribute, and take the gaps for data. `containers.py` calls this for every numeric variable that it reads.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.io.files import netcdf
from microscope_core.io.files.contents import as_text

# The attributes that turn a stored number into a physical value.
_PACKING_KEYS = ("scale_factor", "add_offset")
# The attributes that give the markers of a missing sample.
_MARKER_KEYS = ("_FillValue", "missing_value")
# All the attributes that affect the decoding.
_CF_KEYS = (*_PACKING_KEYS, *_MARKER_KEYS, "valid_range", "valid_min", "valid_max", "_Unsigned")
# The number of samples that are decoded at a time. It bounds the memory of the library's copy and of its masks.
_BLOCK = 1 << 20


def decode_values(stored: NDArray[Any], attributes: Mapping[str, Any], what: str, *, is_netcdf: bool) -> Floats:
    """Return the unpacked values in the shape of `stored`, with NaN where missing, never written or out of range.

    attributes: all the variable's attributes.
    what: the variable's name in messages.
    is_netcdf: whether the variable comes from a NetCDF file, and not from plain HDF5.
    """
    cf_attributes = {key: np.ravel(attributes[key]) for key in _CF_KEYS if key in attributes}
    kind = stored.dtype.kind
    width = stored.dtype.itemsize
    # The library takes NetCDF's default fill value for "never written". But among the integers of a plain HDF5 file
    # with no CF attribute, such as an instrument's counts, that number is an ordinary value.
    follows_cf = is_netcdf or bool(cf_attributes) or kind == "f"
    if kind == "b" or not stored.size or not follows_cf:
        return stored.astype(float)
    packing = _read_packing(cf_attributes, what, is_netcdf)
    # The library needs the machine's byte order, and has floats of 4 and 8 bytes only.
    library_width = min(max(width, 4), 8) if kind == "f" else width
    flat = stored.ravel().astype(f"{kind}{library_width}", copy=False)
    is_unsigned = kind == "i" and any(as_text(word).lower() == "true" for word in cf_attributes.get("_Unsigned", ()))
    numbers = flat.view(f"u{width}") if is_unsigned else flat
    converted: dict[str, Any] = {}
    # netCDF4 before 1.7.6 fails to mask values that have `_Unsigned`. So it is given them in a truly unsigned type,
    # together with the default fill value of the signed type in which they were stored.
    if is_unsigned and width > 1:
        converted["_FillValue"] = np.array([netcdf.default_fill(flat.dtype)], flat.dtype).view(numbers.dtype)
    for key in _MARKER_KEYS:
        markers = _convert_markers(_parse_numbers(cf_attributes.get(key, ())), stored.dtype, numbers.dtype)
        if len(markers):
            converted[key] = markers
    limits = _read_limits(cf_attributes)
    if _limits_are_unpacked(limits, packing, numbers):
        limits = _pack_limits(limits, packing)
    for key, limit in limits.items():
        converted[key] = _convert_limit(limit, key, flat.dtype, numbers.dtype)
    return _decode_with_library(numbers, converted | packing).reshape(stored.shape)


def _decode_with_library(flat: NDArray[Any], attributes: dict[str, Any]) -> Floats:
    """Return the decoded values of a 1-D array, with NaN where the library masks them.

    Each block is written unchanged to a NetCDF variable in memory that has `attributes`, and is read back decoded.
    """
    values = np.empty(len(flat))
    block_size = min(len(flat), _BLOCK)
    # The fill value can only be set when the variable is created. False tells the library that there is none.
    fill_value = attributes.pop("_FillValue", [False])[0]
    with netcdf.locked_dataset("in-memory", "w", memory=0, format="NETCDF3_64BIT_DATA") as scratch:
        scratch.createDimension("sample", block_size)
        variable = scratch.createVariable("values", flat.dtype, ("sample",), fill_value=fill_value)
        variable.setncatts(attributes)
        for start in range(0, len(flat), block_size):
            block = flat[start : start + block_size]
            variable.set_auto_maskandscale(False)
            variable[: len(block)] = block
            variable.set_auto_maskandscale(True)
            values[start : start + block_size] = np.ma.filled(variable[: len(block)].astype(float), np.nan)
    return values


def _parse_numbers(attribute: Any) -> NDArray[Any]:
    """Return an attribute's numbers as a 1-D array, which is empty if it holds anything else.

    Some programs write their numbers as text, which is parsed.
    """
    values = np.ravel(attribute)
    if values.dtype.kind in "iuf":
        return values.astype(values.dtype.newbyteorder("="))
    try:
        return np.array([word for text in values for word in as_text(text).replace(",", " ").split()], float)
    except ValueError:
        return np.empty(0)


def _read_packing(cf_attributes: Mapping[str, Any], what: str, is_netcdf: bool) -> dict[str, Any]:
    """Return whichever of `scale_factor` and `add_offset` the variable has, each as one floating-point number.

    NetCDF unpacks to the precision of these attributes, so single precision is kept for a NetCDF file. Every other type
    becomes double precision, because unpacking with integers would overflow.
    """
    packing = {}
    for key in _PACKING_KEYS:
        if key not in cf_attributes:
            continue
        value = _parse_numbers(cf_attributes[key])
        if value.size != 1 or not np.isfinite(value[0]):
            raise InputError(f"{what}: its scale_factor or add_offset is not a number. Export the file again.")
        packing[key] = value[0] if is_netcdf and value.dtype == "f4" else float(value[0])
    return packing


def _convert_markers(markers: NDArray[Any], stored_type: np.dtype[Any], target_type: np.dtype[Any]) -> NDArray[Any]:
    """Return the markers of missing samples in `target_type`, without those that no stored number can equal.

    A float is first rounded to `stored_type`: 1e20 in double precision marks the nearest number in single precision.
    An integer is kept if either type can hold it, so both −1 and 255 mark the byte 0xFF of an `_Unsigned` variable.
    """
    with np.errstate(all="ignore"):
        if target_type.kind == "f":
            return markers.astype(stored_type).astype(target_type)
        is_representable = (markers.astype(stored_type) == markers) | (markers.astype(target_type) == markers)
        bit_patterns = [int(marker) % 256**target_type.itemsize for marker in markers[is_representable]]
        return np.array(bit_patterns, np.uint64).astype(target_type)


def _read_limits(cf_attributes: Mapping[str, Any]) -> dict[str, Any]:
    """Return whichever of `valid_min` and `valid_max` are given as finite numbers. A `valid_range` overrides both."""
    keys = ("valid_min", "valid_max")
    valid_range = _parse_numbers(cf_attributes.get("valid_range", ()))
    if len(valid_range) == 2:
        ends = [valid_range[:1], valid_range[1:]]
    else:
        ends = [_parse_numbers(cf_attributes.get(key, ())) for key in keys]
    return {key: end[0] for key, end in zip(keys, ends, strict=True) if len(end) == 1 and np.isfinite(end[0])}


def _limits_are_unpacked(limits: Mapping[str, Any], packing: Mapping[str, Any], stored: NDArray[Any]) -> bool:
    """Return whether the limits of a packed integer variable seem to apply to its physical values.

    By CF they apply to the stored numbers, but some weather reanalyses give them as floats in the physical unit. We
    assume so if a limit has a fractional part, or if that reading leaves more than twice as many samples valid.
    """
    if not (packing and stored.dtype.kind in "iu" and any(limit.dtype.kind == "f" for limit in limits.values())):
        return False
    if any(limit % 1 for limit in limits.values()):
        return True

    def count_within(ends: Mapping[str, Any]) -> int:
        return int(np.sum((stored >= ends.get("valid_min", -np.inf)) & (stored <= ends.get("valid_max", np.inf))))

    return 2 * count_within(limits) < count_within(_pack_limits(limits, packing))


def _pack_limits(limits: Mapping[str, Any], packing: Mapping[str, Any]) -> dict[str, Any]:
    """Return limits on the physical values as limits on the stored integers. A negative scale exchanges the two."""
    scale = float(packing.get("scale_factor", 1)) or 1.0
    offset = float(packing.get("add_offset", 0))
    new_keys = {"valid_min": "valid_max", "valid_max": "valid_min"} if scale < 0 else {}
    return {new_keys.get(key, key): np.rint((float(limit) - offset) / scale) for key, limit in limits.items()}


def _convert_limit(limit: Any, key: str, stored_type: np.dtype[Any], target_type: np.dtype[Any]) -> NDArray[Any]:
    """Return the limit `key` as an array of one number of `target_type`.

    For an integer type, a limit of another type is rounded towards the valid range and clipped to the type's range.
    """
    with np.errstate(all="ignore"):
        # A limit in the variable's own type is only cast, because `_Unsigned` applies to that limit too.
        if target_type.kind == "f" or limit.dtype == stored_type:
            return np.array([limit]).astype(target_type)
    if limit.dtype.kind in "iu":
        integer = int(limit)
    elif key == "valid_min":
        integer = int(np.ceil(limit))
    else:
        integer = int(np.floor(limit))
    type_range = np.iinfo(target_type)
    return np.array([min(max(integer, type_range.min), type_range.max)], target_type)
