"""Scratch Python environments for the tests that install things."""

import os
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]


class Environment:
    """A new virtual environment. If it `inherits`, it sees this one's packages, but installs into its own."""

    def __init__(self, folder, inherits):
        self.folder, self.bin = folder, folder / "venv" / "bin"
        venv.create(folder / "venv", with_pip=not inherits, symlinks=True)
        if inherits:
            (site,) = folder.glob("venv/lib/*/site-packages")
            (site / "parent.pth").write_text(f"import site; site.addsitedir({sysconfig.get_path('purelib')!r})")
            for command, module in (("microscope", "microscope_core"), ("pip", "pip"), ("pytest", "pytest")):
                (self.bin / command).write_text(f'#!/bin/sh\nexec "{self.bin}/python" -m {module} "$@"\n')
                (self.bin / command).chmod(0o755)

    def shell(self, script):
        env = {**os.environ, "PATH": f"{self.bin}{os.pathsep}{os.environ['PATH']}", "MPLBACKEND": "Agg"}
        env["PIP_COMPILE"] = "0"
        done = subprocess.run(
            ["bash", "-euc", script], cwd=self.folder, env=env, capture_output=True, text=True, check=False
        )
        sys.stdout.write(done.stdout + done.stderr)
        assert done.returncode == 0, script
        return done
