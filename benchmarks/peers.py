"""The other programs, set up with throwaway keys."""

import os
from collections.abc import Mapping
from pathlib import Path

from .timing import Command

_PASSWORD = "A" * 43  # any 32 bytes in base64 are an obscured password to rclone


def rclone(store: Path | str, *words: object, env: Mapping[str, str] | None = None) -> Command:
    """rclone, with `crypt:` as an encrypted remote over `store`."""
    settings = {"TYPE": "crypt", "REMOTE": str(store), "PASSWORD": _PASSWORD}
    crypt = {f"RCLONE_CONFIG_CRYPT_{name}": value for name, value in settings.items()}
    env = {**os.environ, **crypt, **(env or {})}
    return Command("rclone", "--config", os.devnull, *words, env=env)
