"""Plain uses of the commands that move data skip Typer's parser, whose imports can take longer
than the command does. Anything unusual, or wrong, is left to Typer.
"""

import inspect
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, get_args

import typer
from typer.models import ArgumentInfo

_HOMES = {"cat": "cat", "put": "transfer", "get": "transfer", "cp": "transfer", "sync": "sync"}


def run_plainly(words: Sequence[str]) -> bool:
    """Run the command and exit, or return False if Typer should run it instead."""
    if not words or words[0] not in _HOMES:
        return False
    command = getattr(import_module(f".{_HOMES[words[0]]}", __package__), words[0])
    if (arguments := parse(command, words[1:])) is None:
        return False
    try:
        command(**arguments)
    except typer.Exit as stop:
        sys.exit(stop.exit_code)
    except typer.Abort:
        sys.exit("Aborted!")
    sys.exit(0)


def parse(command: Callable[..., None], words: Sequence[str]) -> dict[str, Any] | None:
    """What Typer would pass. It knows switches, options that take one text, and paths."""
    arguments: dict[str, Any] = {}
    flags: dict[str, tuple[str, bool]] = {}
    slots: list[tuple[str, bool]] = []
    for name, parameter in inspect.signature(command).parameters.items():
        kind, info = get_args(parameter.annotation)
        arguments[name] = parameter.default
        if isinstance(info, ArgumentInfo):
            slots.append((name, kind is not str))
        elif kind in (bool, str | None):
            flags |= dict.fromkeys((info.default, *info.param_decls), (name, kind is bool))
    given, rest = [], iter(words)
    for word in rest:
        name, is_switch = flags.get(word, ("", False))
        if word == "-" or not word.startswith("-"):
            given.append(word)
        elif name and (value := is_switch or next(rest, None)) is not None:
            arguments[name] = value
        else:
            return None
    spare = len(given) - len(slots)
    if spare < 0 or (spare and not slots[0][1]):
        return None
    for name, takes_many in slots:
        size = 1 + spare * takes_many
        arguments[name], given = given[:size] if takes_many else given[0], given[size:]
    return arguments
