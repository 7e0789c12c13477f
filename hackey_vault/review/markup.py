"""HTML from parts. Every string is text unless `tag` made it, so no name can become markup."""

from collections.abc import Iterable
from html import escape
from typing import TypeAlias

from ..words import printable


class Markup(str):
    """Text that is HTML already."""


Content: TypeAlias = "str | int | Iterable[Content] | None"


def markup(*parts: Content) -> Markup:
    return Markup("".join(map(_text, parts)))


def tag(kind: str, /, *content: Content, **attributes: str | float | None) -> Markup:
    """`kind` is as in CSS, such as "td.number". In an attribute's name, `_` stands for `-`."""
    name, *classes = kind.split(".")
    attributes["class"] = " ".join(filter(None, classes)) or None
    start = "".join(
        f' {key.replace("_", "-")}="{escape(printable(str(value)))}"'
        for key, value in attributes.items()
        if value is not None
    )
    end = "" if name in ("input", "meta") else f"</{name}>"
    return Markup(f"<{name}{start}>{markup(*content)}{end}")


def joined(parts: Iterable[Content], separator: str = ", ") -> Markup:
    return Markup(separator.join(map(_text, parts)))


def _text(part: Content) -> str:
    if isinstance(part, Markup):
        return part
    if isinstance(part, str):
        return escape(printable(part))
    if isinstance(part, int):
        return f"{part:,}"
    return "" if part is None else markup(*part)
