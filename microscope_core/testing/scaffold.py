"""Writing a new plugin package, for `microscope plugins new`.

The package holds a small working method, its registration, a test and a README. Each file comes from a template in
templates/, whose $placeholders are filled with the plugin's name and kind.
"""

import re
from importlib import resources
from pathlib import Path
from string import Template

from microscope_core.errors import InputError
from microscope_core.hookspecs import PLUGIN_API
from microscope_core.io.files.atomic import require_writable, write_text
from microscope_core.registry.discovery import HOOKS, installed_plugins, kind_named

# For each kind of plugin, a command that uses the new method. It goes into the package's README.
_EXAMPLE_COMMANDS = {
    "gapfill": "microscope compare --method $name --method mecm --orbits 2 --seeds 10 --out study",
    "estimator": "microscope compare --method $name --method mecm --orbits 2 --seeds 10 --out study",
    "systematic": "microscope run CAMPAIGN --signal $name --out results",
    "calibration": 'microscope simulate SCENARIO.toml --out campaign   # with a session of purpose = "$name"',
    "reader": "microscope run FOLDER --out results   # a folder of files in this format",
}


def write_package(name: str, kind_name: str, folder: Path) -> Path:
    """Write a package for the plugin `name` into `folder`, and return the path of the module that holds its method.

    Raise InputError, and write no file, if the name is invalid or taken, or if any of the files exists.

    kind_name: gapfill, estimator, systematic, calibration or reader, as the user typed it.
    """
    kind = kind_named(kind_name)
    if not re.fullmatch(r"[a-z][a-z0-9]*([_-][a-z0-9]+)*", name):
        raise InputError(
            f"{name!r} cannot name a plugin. Use lower-case letters, digits and _, starting with a letter."
        )
    existing = installed_plugins().of_kind(kind).get(name)
    if existing:
        raise InputError(f"{existing.distribution} already has the {kind} {name}. Choose another name.")
    identifier = name.replace("-", "_")
    package = f"microscope_plugin_{identifier}"
    placeholders = {
        "name": name,
        "identifier": identifier,
        "kind": kind,
        "package": package,
        "distribution": package.replace("_", "-"),
        "hook": HOOKS[kind],
        "api": PLUGIN_API,
        "use": Template(_EXAMPLE_COMMANDS[kind]).substitute(name=name),
    }
    template_of_file = {
        folder / "pyproject.toml": "pyproject",
        folder / "README.md": "readme",
        folder / package / "__init__.py": "hooks",
        folder / package / "method.py": kind,
        folder / "tests" / f"test_{identifier}.py": "test",
    }
    for path in template_of_file:
        require_writable(path.parent)
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists, and is never overwritten. Choose another --out.")
    for path, template in template_of_file.items():
        text = (resources.files(__package__) / "templates" / f"{template}.txt").read_text(encoding="utf-8")
        write_text(path, Template(text).substitute(placeholders))
    return folder / package / "method.py"
