"""The build backend: hatchling, and a way for pip to find the plugins of the extra `all` in a source tree.

A wheel names each plugin by a pin that no upload can match, and holds no path. When pip installs from a source tree,
it first asks for the metadata alone, and only that answer points to the plugins' folders. PEP 517 wants the two to be
identical; an installer that reads the wheel instead finds the pins, and stops without fetching anything.
uv needs none of this: it reads [tool.uv.sources].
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


prepare_metadata_for_build_editable = prepare_metadata_for_build_wheel


def _with_plugin_folders(metadata: str) -> str:
    # A backend runs in the root of the source tree.
    for file in Path.cwd().glob("plugins/*/pyproject.toml"):
        project = tomllib.loads(file.read_text(encoding="utf-8"))["project"]
        need = f"Requires-Dist: {project['name']}"
        metadata = metadata.replace(f"{need}=={project['version']};", f"{need} @ {file.parent.as_uri()} ;")
    return metadata
