"""From a mode to a file object for writing."""

import errno
import io
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

from fsspec.compression import compr
from fsspec.core import get_compression

from ..errors import FileChanged, UsageError
from ..folders.blame import Blame, failure
from ..folders.content import NOTHING, Seen
from ..folders.moves import Place
from ..format.header import Attributes, Kind
from ..stores.backend import Terms
from ..transfer.bulk import require_one_file
from ..transfer.saving import Saver
from ..vault.open import Vault
from ..vault.paths import AnyPath
from .base import Base
from .edit import Edit
from .editor import Appender, Editor
from .reader import Reader
from .session import open_base
from .unsaved import Unsaved
from .wrappers import TextWriter, hook_codecs
from .writer import Writer

PLAIN_FILE = Attributes()
_MODES = {frozenset(mode): mode for mode in ("rb", "wb", "ab", "xb", "r+b", "w+b", "a+b", "x+b")}


def binary_mode(mode: str) -> str:
    """The usual spelling of the mode that lies under this one."""
    letters = set(mode)
    found = _MODES.get(frozenset(letters - {"t"} | {"b"}))
    if not found or len(letters) < len(mode) or {"b", "t"} <= letters:
        raise io.UnsupportedOperation(
            f"mode {mode!r} is not supported; use one of r, w, a and x, with + or b if need be"
        )
    return found


def open_for_writing(
    vault: Vault,
    place: Place,
    mode: str,
    compression: str | None,
    options: Mapping[str, Any],
    hand_over: Callable[[Unsaved], None] | None = None,
) -> Any:
    """Open a file with the wrappers that its mode and compression call for."""
    codec = get_compression(str(place), compression)
    if codec and "+" in mode:
        raise io.UnsupportedOperation(f"a compressed file cannot be opened with mode {mode!r}")
    place.folder.require_writable()
    hook_codecs()
    file = _binary_file(vault, place, binary_mode(mode), options)
    file.hand_over = hand_over
    try:
        stream: Any = compr[codec](file, mode="w") if codec else file
        text = {key: options[key] for key in ("encoding", "errors", "newline") if key in options}
        return stream if "b" in mode else TextWriter(stream, **text)
    except BaseException:
        file.discard()
        raise


def _binary_file(vault: Vault, place: Place, mode: str, options: Mapping[str, Any]) -> Unsaved:
    seen = NOTHING if "x" in mode else seen_of(options.get("replaces"))
    if seen == NOTHING and options.get("look_first", True) and place.folder.find(place.path):
        raise failure(errno.EEXIST, str(place))
    terms = Terms(seen == NOTHING, None, options.get("durable", False), options.get("mtime_ns"))
    permissions, autocommit = options.get("permissions"), options.get("autocommit", True)
    if mode in ("wb", "xb"):
        return _writer(place, seen, permissions, terms, autocommit)
    edit = open_edit(vault, place, mode[0], seen, permissions, terms)
    return Appender(edit, autocommit) if mode == "ab" else Editor(edit, mode, autocommit)


def _writer(
    place: Place, seen: Seen, permissions: int | None, terms: Terms, autocommit: bool
) -> Writer:
    attributes = PLAIN_FILE
    if seen:
        old = _base_as_seen(place, seen)
        assert old.file is not None
        attributes, terms = old.file.attributes, terms._replace(unchanged=old.file.source)
        old.close()
    if permissions is not None:
        attributes = Attributes(Kind.FILE, permissions & 0o7777)
    return Writer(place.folder.create(place.path, attributes, terms), autocommit)


def open_edit(
    vault: Vault,
    place: Place,
    letter: str,
    seen: Seen,
    permissions: int | None,
    terms: Terms,
    streams: bool = False,
) -> Edit:
    """`letter` is the first of a mode: r, a, w or x."""
    if not place.path:
        raise failure(errno.EISDIR, str(place))
    base = None
    if seen:
        base = _base_as_seen(place, seen)
    elif letter == "r" or (letter == "a" and seen is None):
        with suppress(*[FileNotFoundError] * (letter == "a")):
            base = open_base(place)
    if base and base.file:
        base.file.verify_end()  # its size is only a claim until then
    terms = terms._replace(exclusive=letter != "w" or seen == NOTHING)
    edit = Edit(vault, place, base, permissions, terms, streams)
    if base and letter == "w":
        edit.truncate(0)
    return edit


def _base_as_seen(place: Place, version: bytes) -> Base:
    with suppress(FileNotFoundError):
        if (base := open_base(place)).version == version:
            return base
        base.close()
    with Blame(str(place)):
        raise FileChanged


def seen_of(given: object) -> Seen:
    seen = given.version if isinstance(given, Reader) else given
    if seen is not None and not isinstance(seen, bytes):
        raise UsageError(
            "a version is given as a file that was opened with mode 'rb', or as its `version`"
        )
    return seen


def terms_of(mode: str = "overwrite", durable: bool = False, **_: Any) -> Terms:
    """Read the options of `pipe_file` and `put_file`."""
    if mode not in ("overwrite", "create"):
        raise UsageError(f"mode {mode!r} is not supported; use 'overwrite' or 'create'")
    return Terms(exclusive=mode == "create", durable=durable)


def terms_at(saver: Saver, path: AnyPath, replaces: object = None, **options: Any) -> Terms:
    """As `terms_of`, for one file, of which the caller may say what it saw."""
    if replaces is None:
        return terms_of(**options)
    folder, inside = saver.place(path)
    return folder.terms_for(inside, seen_of(replaces), terms_of(**options))


def terms_at_each(
    saver: Saver, targets: Sequence[AnyPath], replaces: object = None, **options: Any
) -> Terms:
    """As `terms_at`, for a call that may write many files. `NOTHING` holds for each of them."""
    if not (seen := seen_of(replaces)):
        terms = terms_of(**options)
        return terms if seen is None else terms._replace(exclusive=True)
    require_one_file(len(targets))
    return terms_at(saver, targets[0], seen, **options)


def refuse_version(options: Mapping[str, Any]) -> None:
    if options.get("version") is not None:
        raise UsageError("a copy takes no version=; to depend on the target, pass replaces=")
