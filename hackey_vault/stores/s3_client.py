"""Single S3 requests: choosing how to send them, trying them again, and naming why they failed."""

from collections.abc import Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from ..errors import VaultError
from .s3_answers import BAD_CREDENTIALS, Answer, Refusal, Room
from .s3_direct import Direct, Unusual
from .s3_settings import plain_settings
from .web import retrying

if TYPE_CHECKING:
    from .s3_library import Library


class Client:
    """Requests to one bucket. Safe from several threads, and after a fork."""

    def __init__(self, bucket: str, options: Mapping[str, Any]) -> None:
        self.bucket = bucket
        self.options = options
        plain = plain_settings(options)
        self.direct = Direct(bucket, plain) if plain else None
        self.endpoint = (self.direct or self._library).endpoint

    @cached_property
    def _library(self) -> "Library":
        from .s3_library import Library

        return Library(self.bucket, self.options)

    def can_wait(self) -> bool:
        """Whether a finaliser may send a request from here."""
        return bool(self.direct) or self._library.can_wait()

    def call(self, method: str, *, room: Room = 0, **arguments: Any) -> Answer:
        """Send a request, named as in botocore."""
        return retrying(partial(self._send, method, room, arguments))

    def _send(self, method: str, room: Room, arguments: dict[str, Any]) -> Answer:
        try:
            if direct := self.direct:
                try:
                    return direct.send(method, room, arguments)
                except Unusual:
                    self.direct = None
            return self._library.send(method, room, arguments)
        except Refusal as refusal:
            if refusal.code == "NoSuchBucket":
                raise VaultError(
                    f"the bucket {self.bucket!r} does not exist at {self.endpoint}; "
                    "check its name, or create it first"
                ) from None
            if refusal.code in BAD_CREDENTIALS:
                self._library.forget_credentials()
                raise VaultError(
                    f"the S3 server at {self.endpoint} refused the credentials ({refusal.code}); "
                    "check or renew them"
                ) from None
            raise
