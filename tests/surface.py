"""The public surface of the installed code, as lines of text that `public.txt` and `defaults.txt` pin."""

import inspect

import attrs
import typer

import microscope_core as mc
from microscope_core import numerics, testing
from microscope_core.cli import app
from microscope_core.data.settings import SessionEntry, Settings
from microscope_core.registry.discovery import HOOKS
from microscope_core.registry.methods import load_all
from microscope_core.registry.options import options_of
from microscope_core.report import figures
from microscope_core.simulation.scenario import Scenario
from microscope_new_physics import bounds, dark_matter, forces

MODULES = (mc, numerics, testing, figures)
# The functions of plugins that the manual's reference lists.
PLUGIN_FUNCTIONS = (bounds.one_sided_bounds, forces.coupling_limits, dark_matter.dark_matter_limits)
PLAIN_TYPES = (type(None), bool, int, float, str, tuple)


def commands(command=None, path=()):
    """Yield each command with the words that lead to it, such as ("plugins", "check")."""
    command = command or typer.main.get_command(app)
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, (*path, name))


def arguments(function):
    """Return a signature without its annotations, and with "=" in place of each default."""
    parameters = [p for p in inspect.signature(function).parameters.values() if not p.name.startswith("_")]
    bare = [p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else ...) for p in parameters]
    return str(inspect.Signature(bare)).replace("=Ellipsis", "=")


def names():
    """Yield every public name, signature, flag, plugin option and setting."""
    for module in MODULES:
        for name in module.__all__:
            thing, full = getattr(module, name), f"{module.__name__}.{name}"
            yield full + (arguments(thing) if inspect.isfunction(thing) or attrs.has(thing) else "")
            own = [cls for cls in getattr(thing, "__mro__", ()) if cls.__module__.startswith(mc.__name__)]
            for member in {member for cls in own for member in vars(cls)}:
                if not member.startswith("_"):
                    found = getattr(thing, member)
                    yield f"{full}.{member}" + (
                        arguments(found) if inspect.isroutine(found) and callable(found) else ""
                    )
    for function in PLUGIN_FUNCTIONS:
        yield f"{function.__module__}.{function.__name__}{arguments(function)}"
    for path, command in commands():
        for parameter in command.params:
            yield " ".join(["microscope", *path, *parameter.opts])
    for kind, hook in HOOKS.items():
        for method in load_all(kind)[0]:
            yield " ".join([hook, method.name, *options_of(method)])
    yield from (f"setting {field.name}" for field in attrs.fields(Settings))


def defaults():
    """Yield the default value of every public argument, flag, plugin option, setting and key of a scenario."""
    for module in MODULES:
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isfunction(thing) or attrs.has(thing):
                yield from _argument_defaults(f"{module.__name__}.{name}", thing)
    for function in PLUGIN_FUNCTIONS:
        yield from _argument_defaults(f"{function.__module__}.{function.__name__}", function)
    for path, command in commands():
        for parameter in command.params:
            if not parameter.required:
                yield " ".join(["microscope", *path, parameter.opts[0], "=", str(parameter.default)])
    for kind, hook in HOOKS.items():
        for method in load_all(kind)[0]:
            for option in options_of(method):
                yield f"{hook} {method.name} {option} = {getattr(method.instance, option)!r}"
    yield from _field_values("setting ", Settings())
    yield from _field_values("session ", SessionEntry(path="."))
    yield from _field_values("scenario ", Scenario())


def _argument_defaults(full_name, function):
    for parameter in inspect.signature(function).parameters.values():
        if type(parameter.default) in PLAIN_TYPES and not parameter.name.startswith("_"):
            yield f"{full_name} {parameter.name} = {parameter.default!r}"


def _field_values(prefix, instance):
    for name, value in attrs.asdict(instance, recurse=False).items():
        if attrs.has(type(value)):
            yield from _field_values(f"{prefix}{name}.", value)
        else:
            yield f"{prefix}{name} = {value!r}"
