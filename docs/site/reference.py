"""The two reference pages, made from the code itself."""

import importlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

import typer

from microscope_core.cli import app

_MODULES = ("microscope_core", "microscope_core.numerics", "microscope_core.testing", "microscope_core.report.figures")
_NEW_PHYSICS = ("bounds.one_sided_bounds", "forces.coupling_limits", "dark_matter.dark_matter_limits")
_NAMES = r"[a-z_0-9]+(?:, [a-z_0-9]+)*"
_DESCRIBED, _BEFORE_NAMES = re.compile(rf"({_NAMES}): (.*)"), re.compile(rf"\n|(?<=\.) (?={_NAMES}: )")


def api() -> str:
    lines = []
    for name in _MODULES:
        module = importlib.import_module(name)
        lines += [f"## {name}", "```{eval-rst}", f".. currentmodule:: {name}"]
        for member in module.__all__:
            if inspect.isclass(found := getattr(module, member)):
                lines += ["", f".. autoclass:: {member}", "   :members:"]
            elif inspect.isfunction(found):
                lines += ["", f".. autofunction:: {member}"]
        lines.append("```")
    lines += ["## microscope_new_physics", "```{eval-rst}"]
    lines += [f"\n.. autofunction:: microscope_new_physics.{name}" for name in _NEW_PHYSICS]
    return "\n".join([*lines, "```"])


def commands() -> str:
    return "\n\n".join(_helps(typer.main.get_command(app), "microscope"))


def _helps(command: Any, name: str) -> Iterator[str]:
    if name != "microscope":
        context = command.context_class(command, info_name=name, terminal_width=88)
        yield f"## {name.partition(' ')[2]}\n\n```text\n{command.get_help(context)}\n```"
    for word, below in getattr(command, "commands", {}).items():
        yield from _helps(below, f"{name} {word}")


def as_markup(sphinx: Any, what: str, name: str, thing: Any, options: Any, lines: list[str]) -> None:
    """The docstrings are plain text, for `help`. This makes reStructuredText of them, in place."""
    paragraphs = "\n".join(lines).split("\n\n")
    lines[:] = "\n\n".join(map(_paragraph, paragraphs)).split("\n")


def _paragraph(text: str) -> str:
    if text.startswith(">>>"):
        return text
    if text.startswith(" "):
        return f"::\n\n{text}"
    entries: list[str] = []
    for line in _BEFORE_NAMES.split(text):
        if described := _DESCRIBED.fullmatch(line):
            entries.append(f"**{described[1]}**: {_escaped(described[2])}")
        elif entries:
            entries[-1] += f" {_escaped(line.strip())}"
        else:
            entries.append(_escaped(line))
    return "\n\n".join(entries)


def _escaped(line: str) -> str:
    parts = re.split(r"`(.+?)`", line)
    return "".join(
        f"``{part}``\\ " if index % 2 else re.sub(r"([*|_`\\])", r"\\\1", part) for index, part in enumerate(parts)
    )
