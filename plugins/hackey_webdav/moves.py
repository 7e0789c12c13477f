"""Copying and moving, over a target that is given up only once its replacement is whole."""

import errno
import hashlib
import secrets
from contextlib import suppress

from hackey_vault import HackeyFileSystem

_IN_THE_WAY = (errno.EISDIR, errno.ENOTDIR, errno.ENOTEMPTY)


def copy(fs: HackeyFileSystem, source: str, target: str, *, deep: bool) -> None:
    is_folder = fs.isdir(source)
    is_in_the_way = fs.exists(target) if is_folder else fs.isdir(target)
    new = _beside(target, "arriving", secrets.token_hex(4)) if is_in_the_way else target
    try:
        if is_folder and deep:
            fs.copy(source, new, recursive=True)
        else:
            fs.cp_file(source, new)
        if is_in_the_way:
            _swap(fs, new, target)
    except Exception:
        if is_in_the_way:
            with suppress(OSError):
                fs.rm(new, recursive=True)
        raise


def move(fs: HackeyFileSystem, source: str, target: str) -> None:
    """The same call again finishes a move that broke off, and never replaces what it had moved."""
    try:
        return _carry(fs, source, target)
    except OSError as error:
        if error.errno not in _IN_THE_WAY or f"/{error.filename}" != target:
            raise
    tag = hashlib.sha256(source.encode("utf-8", "surrogateescape")).hexdigest()[:8]
    new = _beside(target, "arriving", tag if fs.isdir(source) else secrets.token_hex(4))
    _carry(fs, source, new)
    try:
        _swap(fs, new, target)
    except Exception as error:
        if hasattr(error, "__notes__"):
            # The target may hold part of it. With the rest back at the source, a retry would
            # replace the one part by the other.
            error.add_note(f"what was {source[1:]} is in {new[1:]} or {target[1:]}")
        else:
            _put_back(fs, new, source, error)
        raise


def _carry(fs: HackeyFileSystem, source: str, target: str) -> None:
    try:
        fs.replace(source, target)
    except OSError as error:
        with suppress(OSError):
            if error.errno not in _IN_THE_WAY and fs.isdir(source) and fs.isdir(target):
                error.add_note(f"some files may be in {target[1:]}; move it again to finish")
        raise


def _swap(fs: HackeyFileSystem, new: str, target: str) -> None:
    old = _beside(target, "replaced", secrets.token_hex(4))
    try:
        fs.replace(target, old)
        fs.replace(new, target)
    except Exception as error:
        _put_back(fs, old, target, error)
        raise
    with suppress(OSError):  # the request was carried out, and what is left can be seen
        fs.rm(old, recursive=True)


def _put_back(fs: HackeyFileSystem, aside: str, home: str, error: Exception) -> None:
    try:
        if fs.exists(aside):
            fs.replace(aside, home)
    except OSError:
        error.add_note(f"what is missing from {home[1:]} is in {aside[1:]}")


def _beside(path: str, word: str, tag: str) -> str:
    """An ordinary name, so that whatever a crash leaves there is in plain sight."""
    folder, _, name = path.rpartition("/")
    return f"{folder}/{name[:50]} ({word} {tag})"
