"""The command line in this process, where starting another would show nothing more."""

import io
import logging
import signal
import sys
from types import SimpleNamespace

import pytest

from hackey_vault.cli import main, output


class _Keyboard(io.TextIOWrapper):
    def isatty(self):
        return True


def inline(*arguments, code=0, env=None, input=b"", typed=None):
    """As `hackey`. `typed` is what the user answers at a terminal."""
    out, err = (io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True) for _ in range(2))
    stdin = _Keyboard(io.BytesIO(typed.encode())) if typed else io.TextIOWrapper(io.BytesIO(input))
    logger = logging.getLogger("hackey_vault")
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (env or {}).items():
            patch.setenv(name, str(value))
        for name, value in (("stdin", stdin), ("stdout", out), ("stderr", err)):
            patch.setattr(sys, name, value)
        patch.setattr(sys, "argv", ["hackey", *map(str, arguments)])
        patch.setattr(signal, "signal", lambda *_: None)
        patch.setattr("gc.set_threshold", lambda *_: None)
        patch.setattr(logging, "lastResort", logging.lastResort)
        patch.setattr(logger, "handlers", [output._Warnings(logging.WARNING)])
        try:
            main()
            status = 0
        except SystemExit as stop:
            status = stop.code or 0
    printed, noted = (stream.buffer.getvalue().decode() for stream in (out, err))
    assert "HACKEY_DEBUG" not in noted and code in (None, status), (status, noted)
    return SimpleNamespace(out=printed, err=noted, code=status)


def run(org, person, *arguments, **options):
    """As `Org.run`."""
    return inline(*arguments, env=org.env(person), **options)
