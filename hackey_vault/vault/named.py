"""The vaults that this user has named, each with its store, an identity and whom to trust."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .. import limits
from ..errors import UsageError, VaultError, explain, suggest
from ..identity.choice import absolute
from ..identity.keys import refuse_secret
from ..identity.names import normal_name
from ..identity.typed import decode
from . import state

_URL = re.compile("://|^(simple|file|block)cache::/")
_MOST_DOTS_IN_A_LINE = 200
_MOST_MARKS = 50_000
_HEAD = "# Written by `hackey vault`, which keeps no comments."


class Named(NamedTuple):
    store: str
    identity: str | None = None
    key_file: str | None = None
    trust: str | None = None


@dataclass
class Config:
    vaults: dict[str, Named] = field(default_factory=dict, repr=False)
    chosen: str | None = None

    @property
    def default(self) -> str | None:
        return self.chosen if self.chosen in self.vaults else next(iter(self.vaults), None)

    def known(self, text: str) -> str:
        if (name := normal_name(text, "vault")) not in self.vaults:
            raise UsageError(
                f"no vault is named {name!r}{suggest(name, self.vaults)}; "
                "`hackey vault list` shows those that are"
            )
        return name


def location(store: str, folder: str = "") -> str:
    """A URL as it is, and a path made absolute."""
    refuse_secret(store)
    store = store.removeprefix("file://").removeprefix("local://")
    return store if _URL.search(store) else _path(store, folder)


def shown(store: str) -> str:
    """A store's address to print, without the password or token that a URL can hold."""
    if "://" not in store:
        return store
    return re.sub(r"(://[^/:@]*):[^/]*@", r"\1@", store).partition("?")[0]


def config_file() -> str:
    folder = os.environ.get("HACKEY_CONFIG_DIR")
    if not folder:
        from platformdirs import user_config_dir

        folder = user_config_dir("hackey-vault", appauthor=False)
    return os.path.join(absolute(folder), "vaults.toml")


def load() -> Config:
    path = config_file()
    try:
        with open(path, "rb") as file:
            data = file.read(limits.CONFIG_SIZE + 1)
        if len(data) > limits.CONFIG_SIZE:
            raise UsageError("it is too large to be a list of vaults")
        return _parse(decode(data), os.path.dirname(path))
    except (FileNotFoundError, NotADirectoryError):
        return Config()
    except (OSError, ValueError, RecursionError) as error:
        problem = getattr(error, "strerror", None) or explain(error)
        raise UsageError(
            f"{path}: {problem}; correct it, or delete it and run `hackey vault add` again"
        ) from None


@contextmanager
def editing() -> Iterator[Config]:
    path = os.path.realpath(config_file())
    try:
        with state.changing(path):
            config = load()
            yield config
            _save(path, _text(config).encode())
    except VaultError:
        raise VaultError(
            f"cannot write {path}; set HACKEY_CONFIG_DIR to a folder that you can write to"
        ) from None


def retrust(name: str, trust: str) -> None:
    """Have a named vault, and any other name for its store, expect this authority from now on."""
    with editing() as config:
        store = config.vaults[config.known(name)].store
        for other, named in config.vaults.items():
            if named.store == store and named.trust:
                config.vaults[other] = named._replace(trust=trust)


def repoint(old: str, new: str, trust: str | None) -> list[str]:
    """Have each name for a store stand for another, and return those names."""
    names = [name for name, each in load().vaults.items() if shown(each.store) == shown(old)]
    if names:
        with editing() as config:
            for name in config.vaults.keys() & names:
                before = config.vaults[name]
                config.vaults[name] = before._replace(store=new, trust=trust or before.trust)
    return names


def _parse(text: str, folder: str) -> Config:
    import tomllib

    refuse_secret(text)
    _require_cheap_to_parse(text)
    top = _table(tomllib.loads(text), "the file", ("default", "vaults"))
    config = Config()
    for title, table in _table(top.get("vaults", {}), "vaults").items():
        name = normal_name(title, "vault")
        fields = _table(table, f"vaults.{name}", Named._fields)
        for key, value in {"store": "", **fields}.items():
            if not (isinstance(value, str) and value.strip()):
                raise UsageError(f"vaults.{name} needs its {key} as text in quotes")
            if not value.isprintable() or "\ufffd" in value:
                raise UsageError(f"the {key} of {name} has a stray backslash, or is not UTF-8")
        named = Named(**{key: value.strip() for key, value in fields.items()})
        if named.identity and named.key_file:
            raise UsageError(f"vaults.{name} has both an identity and a key_file")
        key_file = named.key_file and _path(named.key_file, folder)
        config.vaults[name] = named._replace(store=location(named.store, folder), key_file=key_file)
    if "default" in top:
        config.chosen = config.known(str(top["default"]))
    return config


def _require_cheap_to_parse(text: str) -> None:
    """The TOML parser takes a kilobyte for each table, and quadratic memory for a dotted key.

    A key cannot span lines, so counting marks bounds both without parsing anything.
    """
    for number, line in enumerate(text.split("\n"), 1):
        if line.count(".") > _MOST_DOTS_IN_A_LINE:
            raise UsageError(f"line {number} has too many dots to be a setting")
    if sum(map(text.count, ".=[{")) > _MOST_MARKS:
        raise UsageError("it has too many keys and tables to be a list of vaults")


def _table(value: object, what: str, known: tuple[str, ...] = ()) -> dict[str, Any]:
    """Check a TOML table, and refuse unknown keys, so a misspelt `trust` is not ignored."""
    if not isinstance(value, dict):
        raise UsageError(f"{what} is not a table, such as [vaults.work]")
    table = {key.strip().lower(): item for key, item in value.items()}
    if len(table) < len(value):
        raise UsageError(f"{what} gives a name twice; letter case does not count")
    for key in table.keys() - known if known else ():
        raise UsageError(f"{what} has the unknown key {key[:80]!r}{suggest(key, known)}")
    return table


def _path(path: str, folder: str) -> str:
    return absolute(os.path.join(folder, os.path.expanduser(path)))


def _text(config: Config) -> str:
    lines = [_HEAD, *([f"default = {_quoted(config.default)}"] if config.default else [])]
    for name, named in config.vaults.items():
        lines += ["", f"[vaults.{_quoted(name)}]"]
        lines += [f"{key} = {_quoted(value)}" for key, value in named._asdict().items() if value]
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    if decode(text.encode(errors="replace")).strip() != text or not text.isprintable():
        raise UsageError(f"{shown(text)!r} cannot be kept as plain text; use a symlink to it")
    return json.dumps(text, ensure_ascii=False)


def _save(path: str, data: bytes) -> None:
    """Save the file for its owner alone, since a store's URL can hold a password."""
    temporary = f"{path}.{os.getpid()}"
    with suppress(FileNotFoundError):
        os.unlink(temporary)
    os.close(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600))
    state.save(path, data)
