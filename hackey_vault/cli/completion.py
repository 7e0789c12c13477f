"""Shell completion of vault paths, classes, people, devices, identities and vault names.

A parameter's metavar says what it takes, so a plugin's commands are completed like the others.
Typer completes the names of commands and options.

Nobody expects the Tab key to do anything else. So it asks nothing, writes nothing and reports no
error, and it offers nothing if the store is slow.
"""

import glob
import logging
import os
import re
import sys
import threading
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import typer

from ..errors import IdentityError, UsageError
from ..identity.names import fold
from ..keys.hierarchy import Hierarchy
from ..vault import listings, named, paths
from ..vault.open import Vault
from ..vault.settings import Settings
from ..words import printable
from . import shells

PATIENCE = 2.0
"""In seconds."""


@dataclass
class Request:
    """What has been typed so far."""

    word: str
    """The start of the value to complete."""
    options: dict[str, str] = field(default_factory=dict)
    """By the parameter's name."""
    switches: set[str] = field(default_factory=set)
    arguments: list[str] = field(default_factory=list)

    def vault(self) -> Vault:
        vault, identity, key_file, trust, at = (
            os.path.expandvars(self.options.get(name, "")) or None
            for name in ("vault", "identity", "key_file", "trust", "at")
        )
        settings = Settings.resolve(vault, identity, key_file, trust, at=at)
        if not settings.key_file:
            _keep_keyring_quiet()
        uncached = re.sub("^((simple|file|block)cache::)+", "", settings.vault)
        return Vault(replace(settings, vault=uncached), remembers=False)

    def hierarchy(self) -> Hierarchy:
        return self.vault().manifest().hierarchy


Source = Callable[[Request], Iterable[str]]


def _classes(request: Request) -> Iterable[str]:
    return request.hierarchy().under


def _people(request: Request) -> Iterable[str]:
    manifest = request.vault().manifest()
    return {*manifest.hierarchy.people, *manifest.charter.admins}


def _people_and_classes(request: Request) -> Iterable[str]:
    return {*_people(request), *_classes(request)}


def _devices(request: Request) -> Iterable[str]:
    return [each.name for each in request.hierarchy().devices_of(fold(request.arguments[0]))]


def _vault_names(_: Request) -> Iterable[str]:
    return named.load().vaults


def _identities(_: Request) -> Iterable[str]:
    from ..identity import identity_keyring

    _keep_keyring_quiet()
    return identity_keyring.names()


def _keep_keyring_quiet() -> None:
    from ..identity import identity_keyring

    identity_keyring.may_prompt = False


def _paths(request: Request) -> Iterable[str]:
    vault, folder = request.vault(), request.word[: request.word.rfind("/") + 1]
    try:
        infos = listings.ls(vault, folder, times=listings.Times.STORED)
    except (IdentityError, UsageError):
        if paths.split(folder):
            raise
        # The identity is locked, but the names of classes are no secret.
        infos = list(map(listings.folder_info, vault.manifest().hierarchy.under))
    return [
        folder + info["name"].rpartition("/")[2] + "/" * (info["type"] == "directory")
        for info in infos
    ]


def _trashed_paths(request: Request) -> Iterable[str]:
    from ..transfer import trash

    if "/" not in request.word:
        return _paths(request)
    return [each.path for each in trash.contents(request.vault(), paths.split(request.word)[0])]


def _sides_of_a_sync(request: Request) -> Iterable[str]:
    path, separator, _ = request.word.partition("::")
    return (
        [path + separator + name for name in _vault_names(request)]
        if separator
        else _paths(request)
    )


_BY_METAVAR: dict[str, Source] = {
    "CLASS/PATH": _paths,
    "CLASS": _classes,
    "PARENT": _classes,
    "CHILD": _classes,
    "PERSON": _people,
}
_BY_OPTION: dict[str, Source] = {"--vault": _vault_names, "--as": _identities}
_BY_COMMAND: dict[tuple[str, str], Source] = {
    ("class rename", "OLD"): _classes,
    ("device remove", "NAME"): _devices,
    ("key delete", "NAME"): _identities,
    ("key show", "NAME"): _identities,
    ("locate", "PATH"): _paths,
    ("log", "NAME"): _people_and_classes,
    ("vault remove", "NAME"): _vault_names,
    ("vault use", "NAME"): _vault_names,
}
"""Where the metavar alone does not tell."""


def _source_for(command: str, parameter: Any, request: Request) -> Source | None:
    metavar = re.sub(r"[\[\].]", "", parameter.metavar or "")
    if parameter.opts[0] in _BY_OPTION:
        return _BY_OPTION[parameter.opts[0]]
    if command == "sync" and request.word.startswith(paths.PREFIX):
        return _sides_of_a_sync
    if command == "log" and metavar == "NAME" and "--files" in request.switches:
        return _paths
    if command == "trash restore" and parameter.name == "files":
        return _trashed_paths
    return _BY_COMMAND.get((command, metavar)) or _BY_METAVAR.get(metavar)


def understand(root: Any, words: list[str]) -> tuple[Source | None, Request] | None:
    """Where the last word's values come from; or None if it is a command or an option."""
    *before, word = words
    command, names = root, []
    while hasattr(command, "commands"):
        if not before or before[0] not in command.commands:
            return None
        names.append(before.pop(0))
        command = command.commands[names[-1]]
    slots = [each for each in command.params if each.param_type_name == "argument"]
    takes_value = {
        flag: each
        for each in command.params
        if each not in slots and not each.is_flag
        for flag in each.opts
    }
    request, awaited, are_options_over = Request(word), None, False
    for each in before:
        flag, equals, value = each.partition("=")
        if awaited:
            request.options[awaited.name], awaited = each, None
        elif are_options_over or each == "-" or not each.startswith("-"):
            request.arguments.append(each)
        elif each == "--":
            are_options_over = True
        elif flag in takes_value and equals:
            request.options[takes_value[flag].name] = value
        elif flag in takes_value:
            awaited = takes_value[flag]
        else:
            request.switches.add(flag)
    if not awaited and word.startswith("-") and not are_options_over:
        flag, equals, request.word = word.partition("=")
        if not (equals and (awaited := takes_value.get(flag))):
            return None
    parameter = awaited or _slot_for(slots, request)
    return parameter and _source_for(" ".join(names), parameter, request), request


def _slot_for(slots: list[Any], request: Request) -> Any:
    position = len(request.arguments)
    if len(slots) == 2 and slots[0].nargs < 0 and position:
        # As in `get SOURCE... TARGET`, it may be either. It is the target if that can be meant.
        is_local = slots[1].metavar == "LOCAL"
        return slots[0] if is_local and not _starts_a_local_path(request.word) else slots[1]
    if position < len(slots):
        return slots[position]
    return slots[-1] if slots and slots[-1].nargs < 0 else None


def _starts_a_local_path(word: str) -> bool:
    return not word or word[0] in "./~$" or any(glob.iglob(f"{glob.escape(word)}*"))


def offers(source: Source, request: Request) -> list[str]:
    """Those values that go on from the word, or none if that fails or takes too long."""
    word, found = request.word, list[str]()
    typed = unicodedata.normalize("NFC", word)
    starts = (typed,) if "/" in typed.removeprefix(paths.PREFIX) else (typed, fold(typed))

    def look() -> None:
        with suppress(Exception):  # each kind of store has failures of its own
            values = (unicodedata.normalize("NFC", each) for each in source(request))
            found.extend(sorted(v for v in values if v.startswith(starts) and printable(v) == v))

    looking = threading.Thread(target=look, daemon=True)
    looking.start()
    looking.join(PATIENCE)
    return list(found)


def complete(shell: str, build_app: Callable[[str | None], typer.Typer]) -> None:
    """Answer the shell and exit, or return if the answer is Typer's to give."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # an error would land in the line being typed
    line = shells.read_line(shell)
    if len(line.words) < 2:
        return
    understood = understand(typer.main.get_command(build_app(line.words[0])), line.words)
    if understood is None:
        return
    source, request = understood
    if os.environ.get("_TYPER_COMPLETE_FISH_ACTION") == "is-args":
        # Fish first asks whether to leave local files out. The store need not be asked for that.
        is_path = source is _vault_names and not offers(source, request)
        may_be_local = (
            line.words[0] == "put" and request.word and _starts_a_local_path(request.word)
        )
        sys.exit(1 if source is None or is_path or may_be_local else 0)
    to_shell = _detach()
    flag = line.words[-1].removesuffix(request.word)  # as in --vault=
    found = [flag + each for each in offers(source, request)] if source else []
    _finish(to_shell, shells.answer(shell, line, found))


def _detach() -> int:
    """Leave this process, and any that a store's client starts, nobody to ask or to tell.

    Returns the descriptor that leads to the shell.
    """
    to_shell, nowhere = os.dup(1), os.open(os.devnull, os.O_RDWR)
    for descriptor in (0, 1):
        os.dup2(nowhere, descriptor)
    sys.stdin = None  # Windows takes its null device for a terminal
    logging.disable()
    os.environ["SSH_ASKPASS_REQUIRE"] = "never"
    if sys.platform != "win32":
        import fcntl
        import termios

        try:
            os.setsid()
        except OSError:  # it leads a process group, so it lets go of the terminal instead
            with suppress(OSError):
                fcntl.ioctl(os.open("/dev/tty", os.O_RDWR), termios.TIOCNOTTY)
    return to_shell


def _finish(to_shell: int, answer: str) -> NoReturn:
    """An ordinary exit would wait for a store that has not answered."""
    with suppress(OSError), open(to_shell, "w", encoding="utf-8", errors="replace") as output:
        output.write(answer)
    os._exit(0)
