"""A list of people, classes and keys, as a spreadsheet saves it."""

import csv
import io
import logging
import os
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from .. import limits
from ..errors import UsageError
from ..identity.keys import refuse_secret
from ..identity.names import normal_name
from ..identity.typed import decode, given_key, has_key

_log = logging.getLogger(__name__)
_SEPARATORS = ",;\t|"
# For each column its headings, the best first.
_HEADINGS = {
    "person": ("person", "people", "member", "username", "user", "login", "name", "email"),
    "class": ("class", "classes", "classname", "team", "teams", "group", "groups", "department"),
    "key": ("key", "publickey", "pubkey", "hackeykey", "keys", "keyfile"),
    "read-only": ("readonly", "reader"),
    "access": ("access", "rights", "permission", "permissions"),
}
_YES, _NO = ("yes", "y", "true", "1", "x"), ("no", "n", "false", "0")
_READS, _WRITES = ("read", "readonly", "reader", "ro", "r"), ("write", "readwrite", "writer", "rw")
_NO_KEY = ("", "-", "n/a", "#n/a", "na", "none", "null")
_LINES_TO_HEADER = 100
_MOST_PROBLEMS = 10
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_Columns = dict[str, int]
_Record = tuple[int, list[str]]


class Row(NamedTuple):
    line: int
    person: str
    classes: list[str]
    key: str | None
    read_only: bool | None
    """None if the row does not say."""


class Problems:
    """Gathers what is wrong with a file, so that one round of corrections is enough."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._found: list[str] = []

    def add(self, line: int, problem: object) -> None:
        self._found.append(f"line {line}: {problem}")

    def raise_any(self) -> None:
        if found := self._found:
            more = f". And {len(found) - _MOST_PROBLEMS:,} more" * (len(found) > _MOST_PROBLEMS)
            raise UsageError(f"{self._path}, {'. And '.join(found[:_MOST_PROBLEMS])}{more}")


def read(path: str) -> list[Row]:
    text = _text(path)
    rows, problems = [], Problems(path)
    separator, columns, first, header = _layout(text, path)
    for line, cells in _records(text, separator, path):
        if line >= first and cells != header:  # a header can be repeated on each page
            try:
                rows.append(_row(line, cells, columns, os.path.dirname(path)))
            except UsageError as error:
                problems.add(line, error)
    problems.raise_any()
    if not rows:
        raise UsageError(f"{path} lists nobody; give each person a row below the header")
    return rows


def _text(path: str) -> str:
    refuse_secret(path)
    with open(path, "rb") as file:
        data = file.read(limits.POLICY_SIZE + 1)
    if data.startswith(_WORKBOOKS):
        raise UsageError(f"{path} is a workbook; save the sheet as CSV")
    if len(data) > limits.POLICY_SIZE:
        raise UsageError(f"{path} is past the limit of {limits.POLICY_SIZE >> 20} MiB; split it")
    text = decode(data, otherwise="cp1252")
    if text != decode(data):
        _log.warning("%s is not Unicode, and was read as Windows-1252; check the names", path)
    return text


def _records(text: str, separator: str, path: str) -> Iterator[_Record]:
    """Each row that is neither empty nor a comment, with the number of its first line."""
    # Blanked first, since a quote in a comment would swallow the lines after it.
    text = re.sub(r"(?m)^[ ]*(#(?![ ]*[,;\t|])|```).*", "", text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if any(cells := [cell.strip() for cell in cells]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise UsageError(f"{path}, line {line}: {error}; check its quotes") from None


def _layout(text: str, path: str) -> tuple[str, _Columns, int, list[str]]:
    """The separator, where each column is, the line on which the people start, and the header."""
    top = "\n".join(text.split("\n", _LINES_TO_HEADER)[:_LINES_TO_HEADER])
    tables = {separator: list(_records(top, separator, path)) for separator in _SEPARATORS}
    for separator, records in tables.items():
        for line, cells in records:
            if any(map(has_key, cells)):
                break
            if columns := _columns(cells):
                return separator, columns, line + 1, cells
    for separator, records in tables.items():  # no header, though there may be a title
        line, cells = next(((n, c) for n, c in records if sum(map(bool, c)) > 1), (0, []))
        if len(cells) > 2 and has_key(cells[2]) and not any(cells[3:]):
            return separator, {"person": 0, "class": 1, "key": 2}, line, []
    raise UsageError(f"{path} has no header that names its columns; start it with person,class,key")


def _columns(cells: list[str]) -> _Columns | None:
    words = [re.sub(r"\(.*\)|[\W_]", "", cell[:80].lower()) for cell in cells]
    columns = {}
    for name, headings in _HEADINGS.items():
        if heading := next((each for each in headings if each in words), None):
            columns[name] = words.index(heading)
    return columns if {"person", "class"} <= columns.keys() else None


def _name(cell: str, kind: str) -> str:
    return normal_name(unicodedata.normalize("NFKC", cell), kind)  # full-width letters too


def _row(line: int, cells: list[str], columns: _Columns, folder: str) -> Row:
    for cell in cells:
        refuse_secret(cell)
    person, classes, key, read_only, access = (
        cells[at] if (at := columns.get(name, len(cells))) < len(cells) else ""
        for name in _HEADINGS
    )
    if not (person and (names := re.findall(r"[^,;|\n]*[^,;|\s]", classes))):
        raise UsageError("each row needs a person and a class")
    if key.lower() in _NO_KEY and any(map(has_key, cells)):
        raise UsageError("a key stands outside the column headed `key`")
    return Row(
        line,
        _name(person, "person"),
        [_name(name, "class") for name in names],
        None if key.lower() in _NO_KEY else given_key(key, folder),
        _choice(read_only, _YES, _NO) if read_only else _choice(access, _READS, _WRITES),
    )


def _choice(cell: str, true: tuple[str, ...], false: tuple[str, ...]) -> bool | None:
    """Whoever was meant only to read must not be let write by a word that is not understood."""
    word = re.sub(r"[\W_]", "", cell.lower())
    if cell and word not in true + false:
        raise UsageError(f"{cell[:40]!r} is neither {true[0]!r} nor {false[0]!r}")
    return word in true if cell else None
