"""A new plugin package, written from templates."""

import re
from importlib import resources
from pathlib import Path
from string import Template

from microscope_core.errors import InputError
from microscope_core.hookspecs import PLUGIN_API
from microscope_core.io.files.atomic import require_writable, write_text
from microscope_core.registry.discovery import HOOKS, installed, kind_named

_USES = {
    "gapfill": "microscope compare --method $name --method mecm --orbits 2 --seeds 10 --out study",
    "estimator": "microscope compare --method $name --method mecm --orbits 2 --seeds 10 --out study",
    "systematic": "microscope run CAMPAIGN --signal $name --out results",
    "calibration": 'microscope simulate SCENARIO.toml --out campaign   # with a session of purpose = "$name"',
}


def write_package(name: str, written_kind: str, folder: Path) -> Path:
    """Return the path of the method's module. Nothing is written if any of the files exists."""
    kind = kind_named(written_kind)
    if not re.fullmatch(r"[a-z][a-z0-9]*([_-][a-z0-9]+)*", name):
        raise InputError(
            f"{name!r} cannot name a plugin. Use lower-case letters, digits and _, starting with a letter."
        )
    if taken := installed().of_kind(kind).get(name):
        raise InputError(f"{taken.distribution} already has the {kind} {name}. Choose another name.")
    identifier = name.replace("-", "_")
    package = f"microscope_plugin_{identifier}"
    words = {
        "name": name,
        "identifier": identifier,
        "kind": kind,
        "package": package,
        "distribution": package.replace("_", "-"),
        "hook": HOOKS[kind],
        "api": PLUGIN_API,
        "use": Template(_USES[kind]).substitute(name=name),
    }
    files = {
        folder / "pyproject.toml": "pyproject",
        folder / "README.md": "readme",
        folder / package / "__init__.py": "hooks",
        folder / package / "method.py": kind,
        folder / "tests" / f"test_{identifier}.py": "test",
    }
    for path in files:
        require_writable(path.parent)
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists, and is never overwritten. Choose another --out.")
    for path, template in files.items():
        text = (resources.files(__package__) / "templates" / f"{template}.txt").read_text(encoding="utf-8")
        write_text(path, Template(text).substitute(words))
    return folder / package / "method.py"
