"""S3 requests over `http.client`, for plain settings.

Loading botocore takes longer than fetching 256 MiB from a server nearby, and each request through
it costs several times the processor time. Whatever is out of the ordinary is still left to it.
"""

import base64
import hashlib
import hmac
import http.client
import os
import ssl
import time
from contextlib import suppress
from datetime import UTC, datetime
from functools import cached_property
from typing import IO, Any
from urllib.parse import quote, unquote_plus
from xml.etree import ElementTree

from .s3_answers import BAD_CREDENTIALS, TAGGED, Answer, Refusal, Room, unreachable
from .s3_settings import Plain
from .web import header_time

_TIMEOUT = 60
_TIMEOUT_TO_CONNECT = 5
_IDLE_FOR = 10
_BLOCK_SIZE = 1 << 18
_LONGEST_DOCUMENT = 16 << 20
_REQUESTS = {
    "abort_multipart_upload": ("DELETE", {}),
    "complete_multipart_upload": ("POST", {}),
    "create_multipart_upload": ("POST", {"uploads": ""}),
    "delete_object": ("DELETE", {}),
    "delete_objects": ("POST", {"delete": ""}),
    "get_object": ("GET", {}),
    "head_object": ("HEAD", {}),
    "list_multipart_uploads": ("GET", {"uploads": ""}),
    "list_objects_v2": ("GET", {"list-type": "2", "encoding-type": "url"}),
    "list_parts": ("GET", {}),
    "put_object": ("PUT", {}),
    "upload_part": ("PUT", {}),
}
_HEADERS = {"IfMatch": "if-match", "IfNoneMatch": "if-none-match", "Range": "range"}
_QUERY = {
    "ContinuationToken": "continuation-token", "Delimiter": "delimiter", "KeyMarker": "key-marker",
    "MaxKeys": "max-keys", "PartNumber": "partNumber", "PartNumberMarker": "part-number-marker",
    "Prefix": "prefix", "UploadId": "uploadId", "UploadIdMarker": "upload-id-marker",
}  # fmt: skip
_LISTS = {
    "CommonPrefixes": "CommonPrefixes", "Contents": "Contents", "Error": "Errors", "Part": "Parts",
    "Upload": "Uploads",
}  # fmt: skip
_META = "x-amz-meta-"


class Unusual(Exception):
    """botocore may know what to do: a redirect, another region, a certificate, a dialect."""


class Direct:
    def __init__(self, bucket: str, settings: Plain) -> None:
        self.endpoint = settings.endpoint
        self._bucket = bucket
        self._settings = settings
        self._host = settings.endpoint.partition("://")[2]
        self._idle: list[tuple[http.client.HTTPConnection, int, float]] = []

    def __del__(self) -> None:
        self._close_idle()

    def _close_idle(self) -> None:
        with suppress(IndexError):
            while True:
                self._idle.pop()[0].close()

    @cached_property
    def _tls(self) -> ssl.SSLContext:
        try:
            return ssl.create_default_context(cafile=self._settings.ca_bundle or None)
        except OSError:
            raise Unusual from None

    def _connection(self) -> http.client.HTTPConnection:
        with suppress(IndexError):
            while True:
                connection, pid, since = self._idle.pop()
                if pid == os.getpid() and time.monotonic() - since < _IDLE_FOR:
                    return connection
                connection.close()  # this sends nothing, so a parent's session goes on
        options: dict[str, Any] = {"timeout": _TIMEOUT_TO_CONNECT, "blocksize": _BLOCK_SIZE}
        if self.endpoint.startswith("https:"):
            return http.client.HTTPSConnection(self._host, context=self._tls, **options)
        return http.client.HTTPConnection(self._host, **options)

    def send(self, method: str, room: Room, arguments: dict[str, Any]) -> Answer:
        verb, url, headers, body = self.signed(method, arguments, time.time())
        connection, is_reusable = self._connection(), False
        try:
            if connection.sock is None:
                connection.connect()
            connection.sock.settimeout(_TIMEOUT)
            with suppress(BrokenPipeError, ConnectionResetError):  # it may have answered already
                connection.request(verb, url, body, headers)
            with connection.getresponse() as response:
                data = _body(
                    response, room if room and response.status < 300 else _LONGEST_DOCUMENT
                )
                is_reusable = response.isclosed() and response.status in (200, 204, 206, 404)
        except (ssl.SSLCertVerificationError, OverflowError, UnicodeError):
            raise Unusual from None
        except (OSError, http.client.HTTPException) as error:
            self._close_idle()
            raise unreachable(self.endpoint, error) from None
        finally:
            if is_reusable:
                self._idle.append((connection, os.getpid(), time.monotonic()))
            else:
                connection.close()
        try:
            return _answer(method, response, data)
        except (ElementTree.ParseError, LookupError, ValueError):
            raise Unusual from None

    def signed(
        self, method: str, arguments: dict[str, Any], now: float
    ) -> tuple[str, str, dict[str, str], bytes | IO[bytes] | None]:
        """A request with Signature Version 4, which has the server check the body's hash too."""
        (verb, fixed), settings = _REQUESTS[method], self._settings
        pairs = fixed | {_QUERY[name]: arguments[name] for name in arguments.keys() & _QUERY}
        query = "&".join(f"{name}={quote(str(pairs[name]), safe='')}" for name in sorted(pairs))
        path = quote(f"/{self._bucket}" + (f"/{arguments['Key']}" if "Key" in arguments else ""))
        headers = {_HEADERS[name]: arguments[name] for name in arguments.keys() & _HEADERS}
        headers |= {_META + name: value for name, value in arguments.get("Metadata", {}).items()}
        body: Any = arguments.get("Body") or _document(arguments)
        if isinstance(body, bytes):
            size, digest = len(body), hashlib.sha256(body).hexdigest()
        else:
            body.seek(0)
            digest, size = (
                hashlib.file_digest(body, "sha256").hexdigest(),
                body.seek(0, os.SEEK_END),
            )
            body.seek(0)
        if method == "delete_objects":
            md5 = hashlib.md5(body, usedforsecurity=False).digest()
            headers["content-md5"] = base64.b64encode(md5).decode()
        if settings.token:
            headers["x-amz-security-token"] = settings.token
        moment = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime(now))
        headers |= {"host": self._host, "x-amz-content-sha256": digest, "x-amz-date": moment}

        names, scope = sorted(headers), [moment[:8], settings.region, "s3", "aws4_request"]
        lines = [f"{name}:{headers[name]}" for name in names]
        request = "\n".join([verb, path, query, *lines, "", ";".join(names), digest])
        text = ["AWS4-HMAC-SHA256", moment, "/".join(scope)]
        text.append(hashlib.sha256(request.encode()).hexdigest())
        signature = f"AWS4{settings.secret}".encode()
        for step in (*scope, "\n".join(text)):
            signature = hmac.digest(signature, step.encode(), "sha256")
        headers["authorization"] = (
            f"{text[0]} Credential={settings.key}/{text[2]}, "
            f"SignedHeaders={';'.join(names)}, Signature={signature.hex()}"
        )
        if verb in ("POST", "PUT"):
            headers |= {"content-length": str(size), "content-type": "application/octet-stream"}
        return verb, path + (query and "?" + query), headers, body or None


def _body(response: http.client.HTTPResponse, room: Room) -> Any:
    data = response.read(room) if isinstance(room, int) else room[: response.readinto(room)]
    if response.length and len(data) < (room if isinstance(room, int) else len(room)):
        raise http.client.IncompleteRead(b"")
    return data


def _document(arguments: dict[str, Any]) -> bytes:
    if "Delete" in arguments:
        root, tag, rows = "Delete", "Object", arguments["Delete"]["Objects"]
    elif "MultipartUpload" in arguments:
        root, tag, rows = "CompleteMultipartUpload", "Part", arguments["MultipartUpload"]["Parts"]
    else:
        return b""
    top = ElementTree.Element(root, xmlns="http://s3.amazonaws.com/doc/2006-03-01/")
    for row in rows:
        element = ElementTree.SubElement(top, tag)
        for name, value in row.items():
            ElementTree.SubElement(element, name).text = str(value)
    if root == "Delete":
        ElementTree.SubElement(top, "Quiet").text = "true"
    return ElementTree.tostring(top, "unicode").encode()


def _fields(element: ElementTree.Element) -> Answer:
    found: Answer = {}
    for child in element:
        name, text = child.tag.rpartition("}")[2], child.text or ""
        if name in _LISTS:
            found.setdefault(_LISTS[name], []).append(_fields(child))
        elif name == "LastModified":
            moment = datetime.fromisoformat(text)
            found[name] = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        elif name == "IsTruncated":
            found[name] = text == "true"
        else:
            found[name] = int(text) if name == "Size" else text
    return found


def _answer(method: str, response: http.client.HTTPResponse, data: bytes) -> Answer:
    status, headers = (
        response.status,
        {name.lower(): value for name, value in response.getheaders()},
    )
    if status >= 300:
        error: Answer = {}
        with suppress(ElementTree.ParseError):
            error = _fields(ElementTree.fromstring(data))
        code = error.get("Code")
        if status < 400 or (status == 400 and code != "RequestTimeout") or code in BAD_CREDENTIALS:
            raise Unusual
        raise Refusal(status, code, error.get("Message") or response.reason)
    answer: Answer = {"ResponseMetadata": {"HTTPHeaders": headers}}
    if method in ("get_object", "head_object"):
        seconds = header_time(headers.get("last-modified")) // 10**9
        meta = {name.removeprefix(_META): headers[name] for name in headers if _META in name}
        answer |= {"Body": data, "LastModified": datetime.fromtimestamp(seconds, UTC)}
        answer |= {"ContentLength": int(headers.get("content-length", len(data))), "Metadata": meta}
        if "content-range" in headers:
            answer["ContentRange"] = headers["content-range"]
    if method in TAGGED:
        return answer | {"ETag": headers["etag"]}
    if not method.startswith(("abort", "delete")) or data.strip():
        top = ElementTree.fromstring(data.strip())
        answer |= _fields(top)
        if top.tag == "Error":  # it failed after it had begun to answer
            raise Refusal(500, answer.get("Code"), answer.get("Message"))
        if not top.tag.endswith(("Result", "Response")):
            raise Unusual
    if answer.get("EncodingType") == "url":
        for listed, name in (("Contents", "Key"), ("CommonPrefixes", "Prefix")):
            for each in answer.get(listed, ()):
                each[name] = unquote_plus(each[name])
    return answer
