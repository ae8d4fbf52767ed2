"""From stored numbers to values, by the attributes of the CF conventions.

netCDF4 does the decoding, on a copy in memory. That way it serves plain HDF5 too, and an attribute that was written in
another type than its variable's can be mended first: the library would pass over it, and take the gaps for data.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from microscope_core.data.arrays import Floats
from microscope_core.errors import InputError
from microscope_core.io.files import netcdf
from microscope_core.io.files.contents import as_text

_PACKING = ("scale_factor", "add_offset")
_MARKERS = ("_FillValue", "missing_value")
_ATTRIBUTES = (*_PACKING, *_MARKERS, "valid_range", "valid_min", "valid_max", "_Unsigned")
_BLOCK = 1 << 20


def decoded(stored: NDArray[Any], attributes: Mapping[str, Any], what: str, *, is_netcdf: bool) -> Floats:
    """Unpacked, and NaN where missing, never written or out of range. `what` names the variable in messages."""
    stated = {key: np.ravel(attributes[key]) for key in _ATTRIBUTES if key in attributes}
    # NetCDF's default fill is an ordinary count in an instrument's own file.
    if stored.dtype.kind == "b" or not stored.size or not (is_netcdf or stated or stored.dtype.kind == "f"):
        return stored.astype(float)
    packing = _packing(stated, what, is_netcdf)
    kind, width = stored.dtype.kind, stored.dtype.itemsize
    flat = stored.ravel().astype(f"{kind}{min(max(width, 4), 8) if kind == 'f' else width}", copy=False)
    unsigned = kind == "i" and any(as_text(word).lower() == "true" for word in stated.get("_Unsigned", ()))
    meant = flat.view(f"u{width}") if unsigned else flat
    mended: dict[str, Any] = {}
    # netCDF4 before 1.7.6 fails to mask such values, so it gets them as unsigned, with the fill of their stored type.
    if unsigned and width > 1:
        mended["_FillValue"] = np.array([netcdf.default_fill(flat.dtype)], flat.dtype).view(meant.dtype)
    for key in _MARKERS:
        if len(markers := _in_type(_numbers(stated.get(key, ())), stored.dtype, meant.dtype)):
            mended[key] = markers
    limits = _limits(stated)
    if _are_unpacked(limits, packing, meant):
        limits = _packed(limits, packing)
    for key, limit in limits.items():
        mended[key] = _nearest_inside(limit, key, flat.dtype, meant.dtype)
    return _by_library(meant, mended | packing).reshape(stored.shape)


def _by_library(flat: NDArray[Any], attributes: dict[str, Any]) -> Floats:
    values, size = np.empty(len(flat)), min(len(flat), _BLOCK)
    fill = attributes.pop("_FillValue", [False])[0]
    with netcdf.dataset("in-memory", "w", memory=0, format="NETCDF3_64BIT_DATA") as scratch:
        scratch.createDimension("sample", size)
        variable = scratch.createVariable("values", flat.dtype, ("sample",), fill_value=fill)
        variable.setncatts(attributes)
        for start in range(0, len(flat), size):
            block = flat[start : start + size]
            variable.set_auto_maskandscale(False)
            variable[: len(block)] = block
            variable.set_auto_maskandscale(True)
            values[start : start + size] = np.ma.filled(variable[: len(block)].astype(float), np.nan)
    return values


def _numbers(attribute: Any) -> NDArray[Any]:
    """Some programs write their numbers as text."""
    values = np.ravel(attribute)
    if values.dtype.kind in "iuf":
        return values.astype(values.dtype.newbyteorder("="))
    try:
        return np.array([word for text in values for word in as_text(text).replace(",", " ").split()], float)
    except ValueError:
        return np.empty(0)


def _packing(stated: Mapping[str, Any], what: str, is_netcdf: bool) -> dict[str, Any]:
    """NetCDF unpacks to the precision of these attributes. Whole numbers would overflow."""
    packing = {key: _numbers(stated[key]) for key in _PACKING if key in stated}
    if any(value.size != 1 or not np.isfinite(value[0]) for value in packing.values()):
        raise InputError(f"{what}: its scale_factor or add_offset is not a number. Export the file again.")
    return {key: value[0] if is_netcdf and value.dtype == "f4" else float(value[0]) for key, value in packing.items()}


def _in_type(markers: NDArray[Any], stored: np.dtype[Any], meant: np.dtype[Any]) -> NDArray[Any]:
    """Those that a value can equal: 1e20 in double precision marks the nearest number in single."""
    with np.errstate(all="ignore"):
        if meant.kind == "f":
            return markers.astype(stored).astype(meant)
        fitting = (markers.astype(stored) == markers) | (markers.astype(meant) == markers)
        return np.array([int(marker) % 256**meant.itemsize for marker in markers[fitting]], np.uint64).astype(meant)


def _limits(stated: Mapping[str, Any]) -> dict[str, Any]:
    keys, both = ("valid_min", "valid_max"), _numbers(stated.get("valid_range", ()))
    ends = [both[:1], both[1:]] if len(both) == 2 else [_numbers(stated.get(key, ())) for key in keys]
    return {key: end[0] for key, end in zip(keys, ends, strict=True) if len(end) == 1 and np.isfinite(end[0])}


def _are_unpacked(limits: Mapping[str, Any], packing: Mapping[str, Any], stored: NDArray[Any]) -> bool:
    """CF wants them packed, but some reanalyses give them as floats in the unit of the values."""
    if not (packing and stored.dtype.kind in "iu" and any(limit.dtype.kind == "f" for limit in limits.values())):
        return False

    def inside(ends: Mapping[str, Any]) -> int:
        return int(np.sum((stored >= ends.get("valid_min", -np.inf)) & (stored <= ends.get("valid_max", np.inf))))

    return any(limit % 1 for limit in limits.values()) or 2 * inside(limits) < inside(_packed(limits, packing))


def _packed(limits: Mapping[str, Any], packing: Mapping[str, Any]) -> dict[str, Any]:
    scale, offset = float(packing.get("scale_factor", 1)) or 1.0, float(packing.get("add_offset", 0))
    turned = {"valid_min": "valid_max", "valid_max": "valid_min"} if scale < 0 else {}
    return {turned.get(key, key): np.rint((float(limit) - offset) / scale) for key, limit in limits.items()}


def _nearest_inside(limit: Any, key: str, stored: np.dtype[Any], meant: np.dtype[Any]) -> NDArray[Any]:
    with np.errstate(all="ignore"):
        if meant.kind == "f" or limit.dtype == stored:  # in the variable's own type, _Unsigned applies to it too
            return np.array([limit]).astype(meant)
    whole = int(limit) if limit.dtype.kind in "iu" else int(np.ceil(limit) if key == "valid_min" else np.floor(limit))
    return np.array([min(max(whole, np.iinfo(meant).min), np.iinfo(meant).max)], meant)
