"""A small reader of NumPy archives, and variants that each break one part of the contract."""

import attrs
import numpy as np

import microscope_core as mc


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


class Shy(Npz):
    def recognises(self, path):
        return False
