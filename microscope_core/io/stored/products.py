"""Writing a product: the HDF5 file of one session's calibrated accelerations, with the fit that was made to them.

A session is one stretch of measurement in one configuration of the satellite. `microscope run --export` writes a
product for each session. It corresponds to the mission's processing level N2b. docs/formats.md lists its datasets.
"""

import io
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from attrs import frozen

from microscope_core.data.arrays import Band, Flags, Floats
from microscope_core.data.session_result import Event
from microscope_core.data.spectrum import Spectrum
from microscope_core.io.files.atomic import atomic_file
from microscope_core.io.stored.documents import FORMAT


@frozen(eq=False, kw_only=True)
class Product:
    """What is exported for one session of n samples, to which k parameters were fitted.

    name: the session's name.
    fs: the sampling rate, in Hz.
    start: the date of the first sample, in s, on the clock of the session's files.
    calibrated: the difference of the two test masses' accelerations along x, less the instrument's modelled terms, in
        m/s², shape (n,). It is NaN where there was no valid measurement.
    valid: whether the fit used each sample, shape (n,).
    filled: `calibrated`, with the fitted model plus the gap-filled residual in the gaps, in m/s², shape (n,).
    residuals: the residuals of the fit, in m/s², shape (n,). They are NaN where a sample was not used.
    noise: the one-sided power spectral density of the noise.
    design: the fit's design matrix, shape (n, k).
    parameter_units: the unit of each column's parameter, by the parameter's name, in the order of the columns.
    bands: the lowest and highest frequency, in Hz, of each band that the frequency-domain estimator `adam` fits in.
    subtracted: the parameter values with which the instrument's terms were computed, by name, in SI units.
    noise_scale: the noise's amplitude at each sample, relative to `noise`, shape (n,).
    events: the glitches, steps and other disturbances that were found.
    doubts: the messages of the diagnostics that make the whole analysis not trusted.
    blind: whether the data include the hidden δ of a blind analysis.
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
    blind: bool = False


def file_name(session: str) -> str:
    """Return the file name of a session's product, which is safe on every file system.

    A space becomes an underscore. Other unsafe characters become % and their code, so that different names stay apart.
    """
    stem = re.sub(r"[^\w-]", lambda match: f"%{ord(match[0]):02X}", session.replace(" ", "_"))
    return f"{stem}.h5"


def is_product(path: Path) -> bool:
    """Return whether `path` is a product that still has the name under which `write_product` wrote it."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return "format" in file.attrs and file_name(str(file.attrs.get("session"))) == path.name
    except OSError:
        return False


def write_product(product: Product, folder: Path) -> None:
    """Write a product to its file in `folder`, atomically."""
    import h5py

    # Each dataset's name maps to its values and their unit.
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
    # The file is built in memory, because on a full disk the HDF5 library can neither close it nor exit cleanly.
    content = io.BytesIO()
    with h5py.File(content, "w") as file:
        file.attrs.update(format=FORMAT, session=product.name, fs=product.fs)
        file.attrs.update(trusted=not product.doubts, doubts="\n".join(product.doubts), blind=product.blind)
        for name, (values, unit) in datasets.items():
            dataset = file.create_dataset(name, data=values)
            dataset.attrs["unit"] = unit
        file["design"].attrs.update(
            names=[*product.parameter_units], parameter_units=[*product.parameter_units.values()]
        )
        file["subtracted"].attrs["names"] = [*product.subtracted]
    with atomic_file(folder / file_name(product.name)) as scratch:
        scratch.write_bytes(content.getbuffer())
