"""The part of the surface that the code declares: Python names, commands, flags and YAML keys."""

import ast
import dataclasses
import inspect
import re
from enum import Enum
from importlib import import_module
from importlib.metadata import distribution
from typing import get_args

import click
from pydantic import BaseModel

from gateway.cli import fsgate
from gateway.config import models

ENTRY_POINTS = distribution("filestore-gateway").entry_points

WHOLE_MODULES = [
    "gateway",
    "backends",
    "backends.errors",
    "backends.devices",
    "protocols.errors",
    "protocols.frontend",
    "protocols.edinburgh.client",
    "protocols.nfile.client",
    "protocols.smfs.client",
]
SINGLE_NAMES = {
    "backends.options": "Options Size Duration HostPath",
    "backends.volume.root": "format_devices",
    "protocols.site": "Client Site Limits",
    "protocols.stream": "Stream LineTooLong",
    "protocols.trace": "printable",
    "protocols.edinburgh.spooler": "Spooler",
    "protocols.edinburgh.errors": "Code FilestoreError",
    "protocols.edinburgh.info": "FileInfo",
    "protocols.edinburgh.permissions": "Permissions",
    "protocols.nfile.pathnames": "Syntax Pathname BadPathname LMFS UNIX",
    "protocols.nfile.remote_files": "DirectFile InputStream OutputStream",
    "protocols.nfile.responses": "FileInfo NfileError",
    "protocols.nfile.tokens": "Keyword",
    "protocols.nfile.client": "OpenOptions",
    "protocols.smfs.codes": "Code",
    "protocols.smfs.segments": "Segment",
}
MADE_FOR_THE_CALLER = {
    *("Accounts", "Opening", "Reader", "Session", "Store", "Writer"),
    *("Change", "Restored", "Snapshot", "Snapshots"),
    *("DirectFile", "InputStream", "OutputStream"),
}
"""No program calls these classes, so their constructors may change."""
PLUMBING = {
    "Access": {"exceeds", "within"},
    "Accounts": {"skip_ids"},
    "Client": {"masked_user"},
    "Entry": {"fingerprint"},
    "Gateway": {"administration", "apply_users", "chaosnet", "config", "listeners", "open"},
    "Header": {"fingerprint", "rewrite"},
    "Opening": {"abort_if_logon_ended"},
    "Ref": {"expect", "expect_newest"},
    "Session": {
        *("atomically", "create_files", "list_matching", "remove_files"),
        *("remove_plain_files", "similar_names", "structure_revision"),
    },
    "Site": {"drop_idle_client", "numbers"},
    "Snapshots": {"load", "start", "stop"},
    "Spooler": {"cancel", "drop_removed"},
    "Store": {
        *("accounts_for", "audit", "damage", "full_devices", "identity", "ownerless", "progress"),
        *("remove_account", "when_logons_end"),
    },
    "Stream": {"backlogged", "ended", "longest_stall", "reset"},
    "Writer": {
        *("allowing_rename", "chunks", "describe_content", "flush", "publish_and"),
        *("predecessor", "release_name", "rights"),
    },
}
"""Members that only the gateway's own parts use, and that the manual does not name."""
PRIVATE_PARAMETERS = {
    "Accounts.set_filestore_password": {"directory"},
    "Header": {"rewrite"},
    "Ref": {"expect", "expect_newest"},
    "Snapshots.tend": {"now"},
}
OURS = ("backends", "gateway", "protocols")


def declared():
    names = {module: _public_names(import_module(module)) for module in WHOLE_MODULES}
    for module, listed in SINGLE_NAMES.items():
        names.setdefault(module, []).extend(listed.split())
    seen = {}
    for module, listed in names.items():
        for name in listed:
            value, path = getattr(import_module(module), name), f"{module}:{name}"
            if inspect.isclass(value) and seen.setdefault(value, path) != path:
                yield f"python {path} is {seen[value]}"
            else:
                yield from (f"python {line}" for line in describe_value(path, value))
    yield from _command("fsgate", fsgate)
    yield from _yaml()
    for point in ENTRY_POINTS:
        yield f"entry-point {point.group} {point.name}"


def _public_names(module):
    if hasattr(module, "__all__"):
        return list(module.__all__)
    body = ast.parse(inspect.getsource(module)).body
    defined = [node.name for node in body if isinstance(node, ast.ClassDef | ast.FunctionDef)]
    defined += [node.targets[0].id for node in body if isinstance(node, ast.Assign)]
    return [name for name in defined if not name.startswith("_") and name != "log"]


def describe_value(path, value):
    if inspect.isclass(value):
        yield from _class(path, value)
    elif inspect.isroutine(value):
        yield path + _signature(value)
    else:
        yield f"{path} = {value}" if type(value) is int else path


def _class(path, kind):
    if issubclass(kind, Enum):
        yield from (f"{path}.{name} = {m.value}" for name, m in kind.__members__.items())
        return
    ancestors = [each for each in kind.__mro__ if each.__module__.startswith(OURS)]
    made_here = "__init__" in vars(kind) or hasattr(kind, "_fields")
    yield path + (
        _signature(kind) if made_here and kind.__name__ not in MADE_FOR_THE_CALLER else ""
    )
    if issubclass(kind, Exception):
        yield from (f"{path} is a {base.__name__}" for base in kind.__mro__[1:-3])
    members = {name for each in ancestors for name in _members(each)}
    plumbing = {name for each in ancestors for name in PLUMBING.get(each.__name__, ())}
    for name in sorted(members - plumbing):
        if not name.startswith(("_", "model_")) or name in ("__aenter__", "__iter__"):
            value = getattr(kind, name, None)
            yield f"{path}.{name}" + (_signature(value) if inspect.isroutine(value) else "")
    if inspect.isabstract(kind):
        yield f"{path} needs {' '.join(sorted(kind.__abstractmethods__))}"


def _members(kind):
    """What the class's own body defines, and the attributes that its constructor sets."""
    yield from vars(kind)
    yield from vars(kind).get("__annotations__", ())
    if "__init__" in vars(kind) and not dataclasses.is_dataclass(kind):
        yield from re.findall(r"\bself\.(\w+)(?=[:,]| =)", inspect.getsource(kind.__init__))


def _signature(function):
    """Without annotations, and with `...` for a default that is not a plain value."""

    def bare(parameter):
        default = parameter.default
        if isinstance(default, Enum):
            default = default.name
        elif default is not parameter.empty and not isinstance(default, int | float | str | None):
            default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    hidden = {"self", *PRIVATE_PARAMETERS.get(function.__qualname__, ())}
    parameters = inspect.signature(function).parameters.values()
    text = str(inspect.Signature([bare(each) for each in parameters if each.name not in hidden]))
    return text.replace("Ellipsis", "...") + " async" * inspect.iscoroutinefunction(function)


def _command(path, command):
    options = [each for each in command.params if isinstance(each, click.Option)]
    yield f"command {path}"
    for option in options:
        for flag in option.opts + option.secondary_opts:
            yield f"command {path} {flag}" + ("" if option.is_flag or option.count else " VALUE")
            yield from (f"command {path} {flag} {c}" for c in getattr(option.type, "choices", ()))
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            yield from _command(f"{path} {name}", command.get_command(context, name))


def _yaml():
    yield from _keys("", models.Settings)
    yield from _keys("users.NAME.", models.UserOptions)
    yield from _keys("listeners.", models.TransportOptions)
    yield from _keys("web.", models.WebOptions)
    sections = {}
    for point in ENTRY_POINTS:
        if point.group == "fsgate.backends":
            yield from _keys(f"store.backend[{point.name}].", point.load())
        elif point.group == "fsgate.protocols":
            yield from _keys(f"listeners[{point.name}].", point.load().options_model)
            sections.update(filter(None, [point.load().section]))
    for key, model in sections.items():
        yield from _keys(f"{key}.", model)


def _keys(prefix, model):
    for name, field in model.model_fields.items():
        key = prefix + (field.alias or name)
        plain = isinstance(field.default, int | float | str)
        yield f"yaml {key}" + (f" = {field.default}" if plain else "")
        for inner in _models_in(field.annotation):
            yield from _keys(f"{key}.", inner)


def _models_in(annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _models_in(argument)
