import pytest

from microscope_core.io.tables.markers import markers_from
from microscope_core.io.tables.reader import read_table
from microscope_core.io.tables.sampling import sample


@pytest.fixture
def sampled(tmp_path):
    """Read a text as `fit` would."""

    def read(text, time="1", *, unit=None, pattern=None, missing=()):
        (tmp_path / "t.csv").write_text(text, encoding="utf-8")
        table = read_table(tmp_path / "t.csv", markers=markers_from(missing))
        return sample(table, (time,) if time else (), None, unit, pattern)

    return read
