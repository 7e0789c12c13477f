"""Transactions that belong to one thread or asyncio task, not to all who share a filesystem."""

import os
import warnings
from contextvars import ContextVar
from typing import Any, Self

import fsspec.transaction

from .unsaved import Unsaved, ends_well

_transactions: "ContextVar[tuple[Transaction, ...]]" = ContextVar("transactions", default=())


class Transaction(fsspec.transaction.Transaction):  # type: ignore[misc]
    """One inside another can fail by itself. If it does not, its files wait for the outer one."""

    def __init__(self, fs: Any) -> None:
        super().__init__(fs)
        self.is_started = self._is_entered = False
        self._owner = fs  # the base class clears `fs` at the end
        self._outer = current(fs)
        self._pid = os.getpid()
        self._join()

    def _join(self) -> None:
        others = (each for each in _transactions.get() if each.fs and each is not self)
        _transactions.set((*others, self))

    def start(self) -> None:
        if not self.is_started:
            self.files.clear()  # opened with autocommit=False, and their opener's to commit
        self.is_started = True
        self._join()

    def __enter__(self) -> Self:
        entered = type(self)(self._owner) if self._is_entered else self
        entered._is_entered = True
        entered.start()
        return entered

    def __exit__(self, _type: object, error: BaseException | None, _traceback: object) -> None:
        entered = current(self._owner) or self
        commit, count = error is None or ends_well(error), len(entered.files)
        entered.complete(commit)
        if count and not commit and not isinstance(error, Exception):
            message = f"{error!r} cut a transaction short, so its files were not saved"
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def complete(self, commit: bool = True) -> None:
        if not self.fs:
            return
        if commit and self._outer and self._outer.is_started and self._outer.fs:
            self._outer.files.extend(self.files)
            self.files.clear()
        still_open = [f.path for f in self.files if isinstance(f, Unsaved) and not f.closed]
        super().complete(commit)
        _transactions.set(tuple(each for each in _transactions.get() if each.fs))
        for path in still_open if commit else ():
            message = f"{path} was still open when its transaction ended, and is saved as it stood"
            warnings.warn(message, RuntimeWarning, stacklevel=3)


def begin(fs: object) -> Transaction:
    """Start afresh. The files of one that was never ended warn as they are collected."""
    while unended := current(fs):
        unended.fs = None
    transaction = Transaction(fs)
    transaction.start()
    return transaction


def current(fs: object) -> Transaction | None:
    """The innermost one here, started or not. A forked child is in none of its parent's."""
    for each in reversed(_transactions.get()):
        if each.fs is fs and each._pid == os.getpid():
            return each
    return None
