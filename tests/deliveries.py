"""The ways in which a session may be filed. Each function rearranges a plain session's folder in place."""

import shutil
import struct
import zipfile

import h5py
import numpy as np
from scipy.io import netcdf_file

from microscope_core.io.mission import names
from microscope_core.io.mission.channels import open_channel, write_channel

MODEL = [name for files in names.MODEL.values() for name in files]


def unit_folder(session):
    return next(path.parent for path in session.rglob("AccDifXsca.bin"))


def values(unit, name):
    return open_channel(unit / f"{name}.bin").read()


def rewrite(unit, files, change=lambda values: values, **header):
    for name in files:
        channel = open_channel(unit / f"{name}.bin")
        write_channel(channel.path, change(channel.read()), **{"dates": channel.dates, "mask": channel.mask} | header)


def as_text(session, day_and_seconds):
    unit = unit_folder(session)
    clock = day_and_seconds(values(unit, "datation_actens") / 1000)
    for text, channels in names.MODEL_TEXT.items():
        columns = [values(unit, name) for channel in channels for name in names.MODEL[channel]]
        np.savetxt(unit / f"{text}_{unit.name}.dat", np.column_stack([*clock, *columns]), "%.15g")
    for name in (*MODEL, "datation_actens"):
        (unit / f"{name}.bin").unlink()


def other_model_names(session):
    unit = unit_folder(session)
    for other, usual in names.OTHER_NAMES.items():
        (unit / f"{usual}.bin").rename(unit / f"{other.replace('_', f'_{unit.name}_')}.bin")


def own_packets(session):
    """Headers that lead nowhere; beside the right dates lie the housekeeping's, and the other instrument's mask."""
    unit = unit_folder(session)
    shared, (own, foreign) = unit.parent / names.SHARED_FOLDER, ("411", "410")
    dates, mask = values(unit, "datation412"), values(unit, "mask412")
    for name, content in (("datation412", dates[::4]), ("mask412", mask[::4]), (f"mask{foreign}", 1 - mask)):
        write_channel(shared / f"{name}.bin", content)
    for kind in ("datation", "mask"):
        (unit / f"{kind}412.bin").rename(shared / f"{kind}{own}.bin")
    rewrite(unit, [*names.HALF_DIFFERENCE, *names.COMMON], dates="D:\\gone\\dates", mask="D:\\gone\\mask")


def with_packet(path, packet):
    path.write_bytes(path.read_bytes().replace(struct.pack("<i", 3) + b"412", struct.pack("<i", 3) + packet, 1))


def two_trees(session):
    """Positions and temperatures go to N0's latest level. Its earlier levels, and its accelerations, are junk."""
    unit, outer = unit_folder(session), session.parent / "_".join(session.name.lower().split("_")[:2])
    raw = outer / "N0" / "BDS_3.3.0.3" / "Techno_3" / "Phase_3" / session.name
    latest = raw / "N0c_01" / unit.name
    latest.mkdir(parents=True)
    for pattern in ("IS?", "Temperature*", "datation_position*", "datation_temperature*", "datation413*"):
        for path in list(unit.glob(pattern)):
            path.rename(latest / path.name)
    write_channel(latest / "datation411.bin", np.arange(100) * 250)
    for name in (*names.ACCELERATION["IS1"], *names.ACCELERATION["IS2"]):
        write_channel(latest / f"{name}.bin", np.ones(100), "..\\datation411")
    for level in ("N0b_S_01", "N0b_S_02"):
        earlier = shutil.copytree(latest, raw / level / unit.name)
        housekeeping = [*earlier.rglob("Position*"), *earlier.glob("Temperature*")]
        rewrite(
            earlier, [path.relative_to(earlier).with_suffix("") for path in housekeeping], lambda values: 3 * values
        )
    (outer / "N1N2").mkdir()
    return session.rename(outer / "N1N2" / session.name)


def attributes_of(session):
    _, number, kind, detail, *_, unit = session.name.split("_")
    science = kind.startswith("EP")
    return {
        "NumSession": np.int32(number),
        "SessionType": "EP" if science else kind,
        "SessionSubType": kind,
        "RotateMod": detail[:2] if science else "NA",
        "CalParam": "NA" if science else detail,
        "ActiveSU": unit,
    }


def write_netcdf(path, version, attributes, variables):
    """`variables`: name → (dimensions, values, attributes). Version 4 is HDF5 with dimension scales."""
    if version == 3:
        with netcdf_file(path, "w") as file:
            for key, value in attributes.items():
                setattr(file, key, value)
            for name, (dimensions, content, own) in variables.items():
                for dimension, length in zip(dimensions, content.shape, strict=True):
                    if dimension not in file.dimensions:
                        file.createDimension(dimension, length)
                variable = file.createVariable(name, content.dtype, dimensions)
                variable[:] = content
                for key, value in own.items():
                    setattr(variable, key, value)
        return
    with h5py.File(path, "w") as file:
        file.attrs.update({key: np.bytes_(v) if isinstance(v, str) else [v] for key, v in attributes.items()})
        for name, (_, content, own) in variables.items():
            file.create_dataset(name, data=content).attrs.update(own)
        for name, (dimensions, _, _) in variables.items():
            if dimensions[0] in variables and dimensions[0] != name:
                file[dimensions[0]].make_scale()
                file[name].dims[0].attach_scale(file[dimensions[0]])


def zip_up(folder, top=False, target=None):
    target = target or folder.with_name(f"{folder.name}.zip")
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for path in sorted(folder.rglob("*")):
            archive.write(path, path.relative_to(folder.parent if top else folder))
    shutil.rmtree(folder)
    return target


def zipped_level(session, version=4, top=False):
    level = unit_folder(session).parent
    write_netcdf(level / "level.nc", version, attributes_of(session), {"orbit": (("n",), np.arange(3.0), {})})
    return zip_up(level, top)


def bare_zip(session, version):
    """Only the NetCDF file's attributes say which session it is."""
    archive = zipped_level(session, version)
    archive.rename(session.parent / archive.name)
    session.rmdir()


VARIABLE_MAP = """
[variables]
mask = "valid"
[variables.channels]
AccDifXsca = "difference_{unit}"
""" + "".join(
    f'{usual} = {{ name = "{variable}", column = {column}{more} }}\n'
    for variable, files, more in [
        ("common", names.COMMON, ", scale = 1e-9"),
        *((c, f, "") for c, f in names.MODEL.items()),
    ]
    for column, usual in enumerate(files, start=1)
)


def as_variables(session, version):
    """Every channel becomes a variable. Returns the campaign file that maps them."""
    unit = unit_folder(session)
    since_2010 = values(unit, "datation412") / 1000 - 3653 * 86400
    variables = {
        "time": (("time",), since_2010, {"units": "seconds since 2010-01-01 00:00:00"}),
        "valid": (("time",), values(unit, "mask412"), {}),
        f"difference_{unit.name}": (("time",), values(unit, "AccDifXsca") / 2, {"scale_factor": np.float64(2)}),
        "common": (("time", "3"), 1e9 * np.column_stack([values(unit, name) for name in names.COMMON]), {}),
    }
    for channel, files in names.MODEL.items():
        variables[channel] = (("time", str(len(files))), np.column_stack([values(unit, name) for name in files]), {})
    write_netcdf(unit.parent / "level.nc", version, attributes_of(session), variables)
    shutil.rmtree(unit)
    zip_up(unit.parent)
    (session.parent / "campaign.toml").write_text(VARIABLE_MAP)
    return session.parent / "campaign.toml"
