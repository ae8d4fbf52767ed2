"""Reader plugins: sessions from files of another format."""

import attrs
import numpy as np
import pytest
from support import FAST, known

import microscope_core as mc
from microscope_core.testing import checks


@attrs.frozen
class Npz:
    def recognises(self, path):
        return bool(self.sessions(path))

    def sessions(self, path):
        files = sorted(path.glob("*.npz")) if path.is_dir() else [path] * (path.suffix == ".npz")
        return [mc.StoredSession(file.stem, [file]) for file in files]

    def load(self, stored):
        channels = dict(np.load(stored.files[0]))
        return mc.Session(stored.name, 4.0, float(channels.pop("start")), channels.pop("valid"), channels)

    def write(self, session, folder):
        np.savez(folder / session.name, start=session.start, valid=session.valid, **session.channels)


class Greedy(Npz):
    def recognises(self, path):
        return True


class FullDifference(Npz):
    def load(self, stored):
        session = super().load(stored)
        return attrs.evolve(session, channels=session.channels | {"half_difference": 2 * session["half_difference"]})


class Transposed(Npz):
    def load(self, stored):
        session = super().load(stored)
        return attrs.evolve(session, channels=session.channels | {"gravity": session["gravity"].T})


class HiddenInput(Npz):
    def load(self, stored):
        return attrs.evolve(super().load(stored), fs=4.0 if stored.files[0].with_name("rate").exists() else 2.0)

    def write(self, session, folder):
        super().write(session, folder)
        (folder / "rate").touch()


@pytest.mark.parametrize(
    ("reader", "failing"),
    [
        (Npz(), None),
        ("mission", None),
        (Greedy(), "leaves_other_files"),
        (FullDifference(), "round_trip"),
        (Transposed(), "sessions_well_formed"),
        (HiddenInput(), "files_listed"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_the_checks_pass_a_sound_reader_and_catch_each_fault(reader, failing):
    failed = [check.name for check in checks(reader, "reader") if check.verdict()[0] != "passed"]
    assert failed[:1] == ([failing] if failing else [])


def test_a_reader_feeds_a_run_with_its_stated_conventions_and_is_blamed_for_its_faults(tmp_path):
    simulation = mc.simulate("paper", sessions=[{"purpose": "ep", "orbits": 0.6}])
    (session,) = simulation.sessions
    Npz().write(session, tmp_path)
    settings = FAST | {"priors": known(simulation.truth)}
    expected = mc.run([session], **settings).parameters["delta_x"]
    result = mc.run(
        tmp_path / f"{session.name}.npz", reader=FullDifference(), conventions={"difference": "full"}, **settings
    )
    assert result.parameters["delta_x"].value == expected.value
    assert list(result.inputs) == [f"{session.name}/{session.name}.npz"] and result.source.own_methods == ("reader",)
    with pytest.raises(mc.PluginError, match=r"reader Transposed loaded .* gravity of shape"):
        mc.run(tmp_path, reader=Transposed())
    with pytest.raises(mc.InputError, match="describe the mission's format"):
        mc.run(tmp_path, reader=Npz(), level="N2a")
