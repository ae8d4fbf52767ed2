"""Reader plugins: sessions from files of another format."""

import pytest
from readers import FullDifference, Npz, Transposed
from support import FAST, known

import microscope_core as mc
from microscope_core.testing import checks


def test_a_sound_reader_passes_its_checks():
    assert {check.verdict() for check in checks(Npz())} == {("passed", "")}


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
