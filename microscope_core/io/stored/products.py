"""A session's calibrated (N2b) data, in HDF5."""

import io
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Band, Flags, Floats
from microscope_core.data.result import Event
from microscope_core.data.spectrum import Spectrum
from microscope_core.io.files.atomic import replacing
from microscope_core.io.stored.documents import FORMAT


@frozen(eq=False, kw_only=True)
class Product:
    """Series of shape (n,) in m/s², and the fit's `design`, shape (n, k), with a unit for each column's parameter.

    doubts: the messages of those diagnostics that make the whole run not trusted.
    """

    name: str
    fs: float
    start: float
    calibrated: Floats
    valid: Flags
    filled: Floats
    residuals: Floats
    noise: Spectrum
    design: Floats
    parameter_units: Mapping[str, str]
    bands: tuple[Band, ...]
    subtracted: Mapping[str, float]
    noise_scale: Floats
    events: tuple[Event, ...]
    doubts: tuple[str, ...]


def file_name(session: str) -> str:
    """A name that is safe on every file system, and different for different sessions."""
    return re.sub(r"[^\w-]", lambda found: f"%{ord(found[0]):02X}", session.replace(" ", "_")) + ".h5"


def is_product(path: Path) -> bool:
    """Return whether a run wrote this file, under this name."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return "format" in file.attrs and file_name(str(file.attrs.get("session"))) == path.name
    except OSError:
        return False


def write_product(product: Product, folder: Path) -> None:
    import h5py

    datasets = {
        "dates": (product.start + np.arange(len(product.valid)) / product.fs, "s"),
        "calibrated": (product.calibrated, "m s-2"),
        "mask": (product.valid.astype(np.uint8), "1"),
        "filled": (product.filled, "m s-2"),
        "residuals": (product.residuals, "m s-2"),
        "design": (product.design, "m s-2 per parameter unit"),
        "noise/frequency": (product.noise.frequencies, "Hz"),
        "noise/psd": (product.noise.density, "m2 s-4 Hz-1"),
        "noise/scale": (product.noise_scale, "1"),
        "events/kind": (np.array([event.kind for event in product.events], "S6"), "1"),
        "events/time": (np.array([event.time for event in product.events]), "s"),
        "events/duration": (np.array([event.duration for event in product.events]), "s"),
        "events/size": (np.array([event.size for event in product.events]), "m s-2, or 1 for noise"),
        "bands": (np.reshape(product.bands, (-1, 2)), "Hz"),
        "subtracted": (np.array([*product.subtracted.values()]), "SI"),
    }
    # Built in memory: after a full disk, the HDF5 library can neither close its file nor exit cleanly.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.attrs.update(format=FORMAT, session=product.name, fs=product.fs)
        file.attrs.update(trusted=not product.doubts, doubts="\n".join(product.doubts))
        for name, (values, unit) in datasets.items():
            file.create_dataset(name, data=values).attrs["unit"] = unit
        file["design"].attrs.update(
            names=[*product.parameter_units], parameter_units=[*product.parameter_units.values()]
        )
        file["subtracted"].attrs["names"] = [*product.subtracted]
    with replacing(folder / file_name(product.name)) as scratch:
        scratch.write_bytes(image.getbuffer())
