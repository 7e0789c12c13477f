"""Rewriting a class's files on a thread, so that the watcher's next removal need not wait."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from fsspec.callbacks import Callback

from ...admin.retire import retire
from ...errors import explain
from ...upkeep.reencrypt import MayBeForged
from ...vault.open import Vault
from ...words import some
from ..planning.signing import finish


class _Stopped(Exception):
    pass


class BackgroundRewriter(Callback):  # type: ignore[misc]
    """Signs or retires, one job at a time. It is that job's callback, which is how it stops it."""

    def __init__(self, vault: Vault, log: Callable[[str], None]) -> None:
        super().__init__()
        self._vault, self._log = vault, log
        self._thread: threading.Thread | None = None
        self._stopping = False

    @property
    def is_busy(self) -> bool:
        return bool(self._thread and self._thread.is_alive())

    def start_signing(self, classes: Sequence[str]) -> None:
        self._log(f"signing the files of {some(classes)}")
        self._start(self._sign, classes)

    def start_retiring(self, classes: Sequence[str]) -> None:
        self._log(f"retiring {some(classes)}")
        self._start(self._retire, classes)

    def _start(self, job: Callable[[Sequence[str]], None], classes: Sequence[str]) -> None:
        self._thread = threading.Thread(target=job, args=(classes,), daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop after the files in hand. The next start carries on."""
        self._stopping = True
        if self._thread:
            self._thread.join()

    def call(self, *_: Any, **__: Any) -> None:
        if self._stopping:
            raise _Stopped

    def _retire(self, classes: Sequence[str]) -> None:
        try:
            result = retire(
                self._vault, classes, None, self, lambda planned: self._log(planned.upgrade_warning)
            )
        except _Stopped:
            return
        except Exception as error:  # each kind of store has failures of its own
            self._log(f"ALARM: {some(classes)} could not be retired: {explain(error)}")
            return
        if result.manifest:
            self._log(f"manifest {result.manifest}: retired {some(result.floors)}")
        if result.unfinished:
            errors = some(map(explain, result.errors), 3)
            self._log(f"ALARM: {some(result.unfinished)} could not be retired: {errors}")

    def _sign(self, classes: Sequence[str]) -> None:
        try:
            finish(self._vault, classes, self, unattended=True)
        except _Stopped:
            return
        except MayBeForged as error:  # someone was removed since it began
            self._log(f"signing stopped: {error}")
        except Exception as error:  # each kind of store has failures of its own
            self._log(f"signing stopped until the next save: {explain(error)}")
        else:
            self._log(f"signed the files of {some(classes)}")
