"""Errors name the plain path that the user knows, never the stored one."""

import errno
import os

from ..errors import AccessDenied, FileChanged, IntegrityError, OutcomeUnknown, Retired, VaultError
from ..format.header import ON_ITS_WAY, UnknownEpoch, Unsigned
from ..stores.backend import NotPermitted

_CODES = {
    FileNotFoundError: errno.ENOENT,
    FileExistsError: errno.EEXIST,
    IsADirectoryError: errno.EISDIR,
    NotADirectoryError: errno.ENOTDIR,
    PermissionError: errno.EACCES,
}
_NAMED = "_hackey_named"
SALVAGE_FROM_COPY = (
    "this copy of the vault is read-only; if you trust the file, save it with "
    "`hackey salvage --vouch`"
)


def failure(code: int, plain_path: str, reason: str | None = None) -> OSError:
    """The built-in error for an errno, about a plain path."""
    return named(OSError(code, reason or os.strerror(code), plain_path))


def named(error: OSError) -> OSError:
    """Mark an error as worded for the user already."""
    setattr(error, _NAMED, True)
    return error


class Blame:
    """A context in which an error from the store is reworded for a plain path."""

    def __init__(self, plain_path: str, is_in_copy: bool = False) -> None:
        self._plain_path = plain_path
        self._is_in_copy = is_in_copy

    def __enter__(self) -> None:
        pass

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        if not isinstance(error, OSError) or isinstance(error, AccessDenied | VaultError):
            return
        if hasattr(error, _NAMED):
            return
        path = self._plain_path
        if isinstance(error, UnknownEpoch):
            advice = f"{ON_ITS_WAY}, so try again once the store has been synced"
            raise named(UnknownEpoch(f"{path}: {error}; {advice}")) from None
        if self._is_in_copy and isinstance(error, Retired | Unsigned):
            raise named(type(error)(f"{path}: {error}, and {SALVAGE_FROM_COPY}")) from None
        if isinstance(error, Retired):
            advice = "a former member may have made it; an admin can vouch with `hackey adopt`"
            raise named(Retired(f"{path}: {error}, so {advice}")) from None
        if isinstance(error, Unsigned):
            advice = "a read-only member may have made it; restore it, or see `hackey adopt --help`"
            raise named(Unsigned(f"{path}: {error}, so {advice}")) from None
        if isinstance(error, NotPermitted):
            raise failure(errno.EACCES, path, error.strerror) from None
        if isinstance(error, IntegrityError):
            advice = "restore it from a backup, or see `hackey check`"
            raise named(IntegrityError(f"{path}: {error}; {advice}")) from None
        if isinstance(error, FileChanged | OutcomeUnknown):
            raise named(type(error)(error.errno, error.strerror, path)) from error.__cause__
        if code := _CODES.get(type(error)):
            refused = "The store refused access" if code == errno.EACCES else None
            raise failure(code, path, refused) from error
        raise failure(error.errno or errno.EIO, path, error.strerror or str(error)) from error
