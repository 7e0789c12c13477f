"""From a path or fsspec URL to the back end that suits it."""

import os
from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from ..errors import UsageError, VaultError
from .backend import Backend


def connect(url: str, options: Mapping[str, Any], *, create: bool = False) -> Backend:
    """Open the store at `url`, an absolute path or a URL. `create` makes its root if missing."""
    if "://" not in url and os.name == "posix":
        from .local import LocalBackend

        if create:
            os.makedirs(url, exist_ok=True)
        return LocalBackend(url)

    if url.startswith(("s3://", "s3a://")):
        return _s3(url, options)

    from .generic import GenericBackend
    from .memory import MemoryBackend

    fs, root = _filesystem(url, options)
    protocol = fs.protocol if isinstance(fs.protocol, str) else fs.protocol[0]
    host = fs.storage_options.get("host", "")
    location = f"{protocol}://{host}{root}".rstrip("/")
    if protocol == "memory":
        return MemoryBackend(fs, root, location)
    if create:
        fs.makedirs(root, exist_ok=True)
    return GenericBackend(fs, root, location)


def _s3(url: str, options: Mapping[str, Any]) -> Backend:
    if not find_spec("s3fs"):
        raise _missing_extra("s3")
    from .s3 import S3Backend

    for_loop = {**options, "asynchronous": True}
    return S3Backend(lambda: _filesystem(url, for_loop)[0], url.partition("://")[2])


def _missing_extra(extra: str) -> VaultError:
    return VaultError(
        f"this store needs the `{extra}` extra; in a clone of hackey-vault, "
        f'run pip install ".[{extra}]"'
    )


def _filesystem(url: str, options: Mapping[str, Any]) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    try:
        fs, root = url_to_fs(url, **{**options, "skip_instance_cache": True})
    except ImportError as error:
        raise VaultError(f"cannot reach this kind of store: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise UsageError(f"bad vault URL or target_options: {error}") from None
    return fs, root
