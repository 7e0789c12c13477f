"""A folder, or an error, as a browser shows it. Every name passes through `_text` or `href`."""

import base64
import hashlib
import html
import re
from collections.abc import Iterable
from http import HTTPStatus
from importlib.resources import files
from itertools import chain
from string import Template

from hackey_vault import AccessDenied, IntegrityError

from .resources import Resource
from .statuses import StartResponse, send_text, status_of
from .urls import Urls, parent_of, shown

_HTML, _STYLE, _SCRIPT = (
    (files(__package__) / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
)
_FRAME, _FOLDER, _PROBLEM = map(Template, re.split(r"<!--.*-->\n", _HTML)[1:])
_LITTER = re.compile(r"(?i)\..*|~\$.*|thumbs\.db|desktop\.ini", re.S)
_TITLES = {
    HTTPStatus.FORBIDDEN: "You cannot open this",
    HTTPStatus.NOT_FOUND: "This is not here",
    HTTPStatus.SERVICE_UNAVAILABLE: "The vault cannot be reached",
}


def _source(code: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(code.encode()).digest()).decode()}'"


# By hash, not 'self': stored files share the origin.
_POLICY = (
    f"default-src 'none'; script-src {_source(_SCRIPT)}; style-src {_source(_STYLE)}; "
    "img-src data:; connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = [("Content-Type", "text/html; charset=utf-8"), ("Content-Security-Policy", _POLICY)]


def folder(resource: Resource, start_response: StartResponse) -> Iterable[bytes]:
    provider, is_top = resource.provider, resource.path == "/"
    members = sorted(resource.members(), key=_order)
    is_writable = not provider.read_only and provider.fs.writable(resource.path)
    mode = "top" if is_top else "writable" if is_writable else "read-only"
    content = _FOLDER.substitute(
        href=resource.get_href(), mode=mode, trail=_trail(provider.urls, resource.path)
    )
    start, _, end = content.partition("<tbody>")
    parts = chain([start, "<tbody>"], map(_row, members), [end, f"<script>{_SCRIPT}</script>"])
    return _send(start_response, HTTPStatus.OK, resource.name or "Vault", parts)


def problem(
    urls: Urls, path: str | None, error: Exception, reason: str, start_response: StartResponse
) -> Iterable[bytes]:
    """Without a `path` the request was not let in, and must not be shown the way."""
    status = status_of(error)
    title = _TITLES.get(status, "That did not work")
    if isinstance(error, IntegrityError) and status == HTTPStatus.INTERNAL_SERVER_ERROR:
        title = "This was damaged or altered"
    back = ""
    if path:
        is_in_sight = status != HTTPStatus.NOT_FOUND and not isinstance(error, AccessDenied)
        above = parent_of(path) if is_in_sight else "/"
        name = _text(above.rpartition("/")[2]) or "the vault"
        back = f'<a class="primary" href="{urls.href(above)}">Back to <bdi>{name}</bdi></a>'
    content = _PROBLEM.substitute(title=title, reason=_text(reason), back=back)
    return _send(start_response, status, title, [content])


def _send(
    start_response: StartResponse, status: HTTPStatus, title: str, parts: Iterable[str]
) -> Iterable[bytes]:
    head = _FRAME.substitute(title=_text(title), style=_STYLE)
    return send_text(start_response, status, _HEADERS, chain([head], parts))


def _text(name: str) -> str:
    return html.escape(shown(name))


def _order(member: Resource) -> tuple[bool, str]:
    """Folders first, and "scan 2" before "scan 10"."""
    name = re.sub("[0-9]+", lambda number: number[0].zfill(20), member.name.casefold())
    return not member.is_collection, name


def _trail(urls: Urls, path: str) -> str:
    names = path.rstrip("/").split("/")
    *above, here = (f"<bdi>{_text(name) or 'Vault'}</bdi>" for name in names)
    links = (
        f'<a href="{urls.href("/".join(names[:depth]))}/">{label}</a>'
        for depth, label in enumerate(above, 1)
    )
    return f"{''.join(links)}<h1>{here}</h1>"


def _row(member: Resource) -> str:
    kind = "folder" if member.is_collection else "file"
    litter = " litter" if _LITTER.fullmatch(member.name) else ""
    return (
        f'<tr class="{kind}{litter}" data-size="{member.size}" data-time="{member.mtime}">'
        f'<td><a href="{member.get_href()}"><bdi>{_text(member.name)}</bdi></a></td>'
        f"<td>{'' if member.is_collection else _size(member.size)}</td><td></td>"
        '<td><button class="rename">Rename</button><button class="delete">Delete</button></td></tr>'
    )


def _size(size: float) -> str:
    if size < 1000:
        return f"{size} byte{'' if size == 1 else 's'}"
    for unit in ("kB", "MB", "GB", "TB"):
        size /= 1000
        if size < 999.5 or unit == "TB":
            break
    return f"{size:.{1 if size < 9.95 else 0}f} {unit}"
