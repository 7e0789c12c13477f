"""Printing. Names come from other people, so nothing in them may act on the terminal."""

import io
import json
import logging
import sys
from datetime import datetime

import typer

from ..errors import AccessDenied, IntegrityError, UsageError, VaultError, explain
from ..words import count as count
from ..words import printable as printable
from .windows import standard_stream


def say(*lines: str) -> None:
    for line in lines:
        print(printable(line))


def note(*lines: str) -> None:
    """For the person, not for a pipe."""
    for line in lines:
        print(printable(line), file=sys.stderr)


def say_json(value: object) -> None:
    print(json.dumps(value, indent=2))


def local_time(seconds: float) -> str:
    try:
        return datetime.fromtimestamp(seconds).strftime("%Y-%m-%d %H:%M")
    except (ValueError, OverflowError, OSError):
        return "?"


def report_error(error: BaseException) -> None:
    if (message := explain(error)) != _Warnings.last:
        note(f"hackey: {message}")


def exit_code(error: BaseException) -> int:
    for kind, code in ((UsageError, 2), (AccessDenied, 3), (IntegrityError, 4)):
        if isinstance(error, kind):
            return code
    return 1


def confirm(question: str, yes: bool) -> None:
    """Go on only with --yes, or a yes at the terminal."""
    if yes:
        return
    if not (sys.stdin and sys.stdin.isatty()):
        raise UsageError(f"{question} There is no terminal to ask on; pass --yes to go ahead")
    typer.confirm(printable(question), abort=True, err=True)


def ask(question: str, yes: bool) -> None:
    """As `confirm`, for a step that goes ahead where there is no terminal."""
    confirm(question, yes or not (sys.stdin and sys.stdin.isatty()))


class Failures:
    """Reports each failure of a job that carries on, and then exits with the gravest code."""

    def __init__(self) -> None:
        self.count = 0
        self._code = 0

    def __call__(self, error: Exception) -> None:
        if isinstance(error, VaultError | BrokenPipeError):
            raise error
        report_error(error)
        self.count += 1
        self._code = max(self._code, exit_code(error))

    def exit_if_any(self) -> None:
        if self.count:
            raise typer.Exit(self._code)


class _Warnings(logging.Handler):
    last: str | None = None
    """An error need not repeat it, as when a vault that has moved is opened and then written."""

    def emit(self, record: logging.LogRecord) -> None:
        _Warnings.last = record.getMessage()
        note(f"hackey: {_Warnings.last}")


def prepare_streams() -> None:
    sys.stdin, sys.stdout, sys.stderr = map(standard_stream, (sys.stdin, sys.stdout, sys.stderr))
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logging.lastResort = _Warnings(logging.WARNING)
