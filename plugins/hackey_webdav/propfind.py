"""The answer to PROPFIND, written as it goes, so that a listing of any size takes little memory."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from html import escape
from http import HTTPStatus
from itertools import chain
from typing import Any

from wsgidav import util
from wsgidav.dav_error import DAVError
from wsgidav.xml_tools import etree

from .resources import ETAG, Resource
from .statuses import XML, Environ, StartResponse, line, send_text


def answer(resource: Resource, depth: str, start_response: StartResponse) -> Iterable[bytes]:
    mode, names = _properties_asked(resource.environ)

    def below(folder: Resource) -> Iterator[Resource]:
        for member in folder.members(with_etags=ETAG in (names or ())):
            yield member
            if member.is_collection and depth == "infinity":
                with suppress(FileNotFoundError):
                    yield from below(member)

    members = below(resource) if resource.is_collection and depth != "0" else ()
    parts = chain(
        ['<?xml version="1.0" encoding="utf-8"?>\n<D:multistatus xmlns:D="DAV:">'],
        (_response(each, mode, names) for each in chain([resource], members)),
        ["</D:multistatus>"],
    )
    return send_text(start_response, HTTPStatus.MULTI_STATUS, [("Content-Type", XML)], parts)


def _properties_asked(environ: Environ) -> tuple[str, list[str] | None]:
    request = util.parse_xml_body(environ, allow_empty=True)
    if request is None:
        return "allprop", None
    for asked in request if request.tag == "{DAV:}propfind" else ():
        if asked.tag == "{DAV:}prop":
            return "named", [each.tag for each in asked if isinstance(each.tag, str)]
        if asked.tag in ("{DAV:}allprop", "{DAV:}propname"):
            return "allprop" if asked.tag == "{DAV:}allprop" else "name", None
    raise DAVError(HTTPStatus.BAD_REQUEST, "A propfind holds prop, allprop or propname")


def _response(resource: Resource, mode: str, names: list[str] | None) -> str:
    by_status = defaultdict(list)
    for name, value in resource.get_properties(mode, name_list=names):
        status, value = (value.value, None) if isinstance(value, DAVError) else (200, value)
        by_status[status].append(_element(name, value))
    groups = (
        f"<D:propstat><D:prop>{''.join(elements)}</D:prop>"
        f"<D:status>HTTP/1.1 {line(HTTPStatus(status))}</D:status></D:propstat>"
        for status, elements in sorted(by_status.items())  # some clients read only the first
    )
    return f"<D:response><D:href>{resource.get_href()}</D:href>{''.join(groups)}</D:response>"


def _element(name: str, value: Any) -> str:
    """A value is nothing, text, XML as bytes, or an element."""
    if isinstance(value, bytes):
        return value.decode()
    if value is not None and not isinstance(value, str):
        return str(etree.tostring(value, encoding="unicode"))
    space, _, local = name.removeprefix("{").rpartition("}")
    if space != "DAV:":
        return f'<{local} xmlns="{escape(space)}"/>'
    return f"<D:{local}>{escape(value, quote=False)}</D:{local}>" if value else f"<D:{local}/>"
