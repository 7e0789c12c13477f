"""From a path or fsspec URL to the back end that suits it."""

import os
from collections.abc import Mapping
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

    from fsspec.core import url_to_fs

    from .generic import GenericBackend
    from .memory import MemoryBackend

    try:
        fs, root = url_to_fs(url, **{**options, "skip_instance_cache": True})
    except ImportError as error:
        raise VaultError(f"cannot reach this kind of store: {error}") from None
    except (TypeError, ValueError) as error:
        raise UsageError(f"bad vault URL or target_options: {error}") from None
    protocol = fs.protocol if isinstance(fs.protocol, str) else fs.protocol[0]
    host = fs.storage_options.get("host", "")
    location = f"{protocol}://{host}{root}".rstrip("/")
    if protocol == "memory":
        return MemoryBackend(fs, root, location)
    if create:
        fs.makedirs(root, exist_ok=True)
    return GenericBackend(fs, root, location)
