import json

import numpy as np
import pytest

from microscope_core.data.missing_markers import markers_from
from microscope_core.io.tables.reader import read_table
from microscope_core.io.tables.sampling import place_on_timeline


@pytest.fixture
def sampled(tmp_path):
    """Read a text as `fit` would."""

    def read(text, time="1", *, unit=None, pattern=None, missing=()):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        table = read_table(tmp_path / "t.csv", markers=markers_from(missing))
        return place_on_timeline(table, (time,) if time else (), None, unit, pattern)

    return read


@pytest.fixture
def fit(call):
    return lambda *flags: json.loads(call("fit", *flags, "--estimator", "ols", "--json").out)


@pytest.fixture
def netcdf(tmp_path):
    """Write a file with netCDF4. Each variable is (its axes, its values as they are stored, its attributes)."""
    import netCDF4

    def write(form="NETCDF4", **variables):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.nc"
        with netCDF4.Dataset(path, "w", format=form) as file:
            for name, (axes, values, *stated) in variables.items():
                values, attributes = np.asarray(values), dict(*stated)
                for axis, size in zip(axes.split(), values.shape, strict=True):
                    if axis not in file.dimensions:
                        file.createDimension(axis, size)
                kind = str if values.dtype.kind == "U" else values.dtype
                variable = file.createVariable(name, kind, axes.split(), fill_value=attributes.pop("_FillValue", None))
                variable[...] = values
                variable.setncatts(attributes)
        return path

    return write
