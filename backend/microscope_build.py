"""The project's PEP 517 build backend: hatchling, with one change that lets pip find the plugins in a source tree.

The extra `all` requires the plugins, which are separate packages in plugins/ and are on no package index. The core's
wheel holds no path to them. It pins each plugin to a version ending in +src, which no upload to an index can have.

When pip installs from a source tree, it first asks the backend for the metadata alone. In that answer only, this
backend replaces each pin by the URL of the plugin's folder. PEP 517 wants that answer to equal the wheel's metadata,
so this is a deliberate departure. An installer that reads the wheel instead finds the pins, and stops without
fetching anything. uv needs none of this: it reads [tool.uv.sources] in pyproject.toml.
"""

import tempfile
import tomllib
import zipfile
from pathlib import Path
from typing import Any

from hatchling.build import (
    build_editable,
    build_sdist,
    build_wheel,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    get_requires_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]


def prepare_metadata_for_build_wheel(metadata_directory: str, config_settings: dict[str, Any] | None = None) -> str:
    """Write a .dist-info folder into `metadata_directory`, and return that folder's name.

    The folder holds the wheel's METADATA file, with the plugins' folders in place of their pins.
    """
    # hatchling hides its own version of this hook from pip, so the metadata come from a scratch wheel.
    with (
        tempfile.TemporaryDirectory() as scratch,
        zipfile.ZipFile(Path(scratch, build_wheel(scratch, config_settings))) as wheel,
    ):
        (name,) = (name for name in wheel.namelist() if name.endswith(".dist-info/METADATA"))
        metadata = wheel.read(name).decode()
    path = Path(metadata_directory, name)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(_with_plugin_folders(metadata).encode())
    return path.parent.name


# An editable install has the same requirements.
prepare_metadata_for_build_editable = prepare_metadata_for_build_wheel


def _with_plugin_folders(metadata: str) -> str:
    """Return the METADATA text with each plugin's `name==version` requirement replaced by `name @ file://folder`."""
    # A backend runs in the root of the source tree.
    for file in Path.cwd().glob("plugins/*/pyproject.toml"):
        project = tomllib.loads(file.read_text(encoding="utf-8"))["project"]
        requirement = f"Requires-Dist: {project['name']}"
        by_version = f"{requirement}=={project['version']};"
        by_folder = f"{requirement} @ {file.parent.as_uri()} ;"
        metadata = metadata.replace(by_version, by_folder)
    return metadata
