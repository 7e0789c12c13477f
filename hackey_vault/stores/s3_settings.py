"""Telling whether S3 settings are plain: an endpoint, a region and fixed keys, and nothing else."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

_OPTIONS = {"endpoint_url", "key", "secret", "token", "region_name"}
_VARIABLES = {
    "ACCESS_KEY_ID", "CA_BUNDLE", "CONFIG_FILE", "DEFAULT_REGION", "EC2_METADATA_DISABLED",
    "ENDPOINT_URL", "ENDPOINT_URL_S3", "PAGER", "REGION", "SECRET_ACCESS_KEY", "SESSION_TOKEN",
    "SHARED_CREDENTIALS_FILE",
}  # fmt: skip
_KEYS = ("access_key_id", "secret_access_key", "session_token")
_IN_FILES = {"output", "region", *(f"aws_{name}" for name in _KEYS)}
_ENDPOINT = re.compile(r"https?://([a-z0-9.-]+)(:[0-9]{1,5})?/?")
_WORD = re.compile(r"[!-~]+")


@dataclass(frozen=True)
class Plain:
    endpoint: str
    region: str
    ca_bundle: str | None
    key: str = field(repr=False)
    secret: str = field(repr=False)
    token: str | None = field(repr=False)


def settings_files() -> list[str]:
    files = {"AWS_CONFIG_FILE": "config", "AWS_SHARED_CREDENTIALS_FILE": "credentials"}
    paths = (os.environ.get(name, f"~/.aws/{usual}") for name, usual in files.items())
    return [path for path in map(os.path.expanduser, paths) if os.path.isfile(path)]


def plain_settings(options: Mapping[str, Any]) -> Plain | None:
    """Return the settings that botocore would arrive at, or None if there is any doubt."""
    given = {name: value for name, value in options.items() if name != "client_kwargs"}
    inner = options.get("client_kwargs") or {}
    if not isinstance(inner, dict) or "region_name" in given or inner.keys() & given.keys():
        return None
    given |= inner
    env = {name[4:]: value for name, value in os.environ.items() if name.startswith("AWS_")}
    profile = _default_profile()
    if profile is None or given.keys() - _OPTIONS or env.keys() - _VARIABLES:
        return None
    endpoint = given.get("endpoint_url") or env.get("ENDPOINT_URL_S3") or env.get("ENDPOINT_URL")
    address = _ENDPOINT.fullmatch(str(endpoint))
    if not address or ".amazonaws." in address[1] or _is_proxied(address[1]):
        return None
    region = given.get("region_name") or env.get("DEFAULT_REGION") or profile.get("region")
    region = region or "us-east-1"
    sources = (
        [given.get(name) for name in ("key", "secret", "token")],
        [env.get(name.upper()) for name in _KEYS],
        [profile.get(f"aws_{name}") for name in _KEYS],
    )
    keys: list[Any] = next(filter(any, sources), sources[0])
    words = [region, *keys[:2], keys[2] or "none"]
    if not all(isinstance(word, str) and _WORD.fullmatch(word) for word in words):
        return None
    if env.get("REGION", region) != region:
        return None
    authorities = env.get("CA_BUNDLE") or os.environ.get("REQUESTS_CA_BUNDLE")
    return Plain(address[0].rstrip("/"), region, authorities, *keys)


def _default_profile() -> dict[str, str] | None:
    if not (files := settings_files()):
        return {}
    import configparser

    parser = configparser.RawConfigParser()
    try:
        parser.read(files)
    except (configparser.Error, ValueError):
        return None
    profile = dict(parser["default"]) if "default" in parser else {}
    return None if profile.keys() - _IN_FILES or "profile default" in parser else profile


def _is_proxied(host: str) -> bool:
    if not any(name.lower() in ("http_proxy", "https_proxy") for name in os.environ):
        return False
    from urllib.request import proxy_bypass

    return not proxy_bypass(host)
