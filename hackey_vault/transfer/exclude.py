"""The patterns of `sync --exclude`, which are rsync's."""

import re
import unicodedata
from collections.abc import Iterable

from ..errors import UsageError

_TOKEN = re.compile(r"\*\*+/?|\[[!^]?+\]?+[^\]/]*\]|\\?.", re.DOTALL)
_WILD = {"*": "[^/]*", "?": "[^/]"}


class Exclusions:
    def __init__(self, patterns: Iterable[str]) -> None:
        patterns = [patterns] if isinstance(patterns, str) else patterns
        self._patterns = [(_compiled(each), each.endswith("/")) for each in patterns]

    def __call__(self, path: str, is_folder: bool) -> bool:
        """`path` is from the top of the sync. The folders above it are not looked at."""
        for pattern, only_folders in self._patterns:
            if (is_folder or not only_folders) and pattern.search(path):
                return True
        return False


def _compiled(pattern: str) -> re.Pattern[str]:
    text = unicodedata.normalize("NFC", pattern)
    is_anchored = text.startswith(("/", "./"))
    body = "".join(map(_translated, _TOKEN.findall(text.removeprefix("./").strip("/"))))
    if not body:
        raise UsageError(f"the pattern {pattern!r} names nothing; write one like '*.tmp'")
    try:
        return re.compile(rf"(?s){'^' if is_anchored else '(?:^|/)'}{body}\Z")
    except re.error as error:
        raise UsageError(f"the pattern {pattern!r} has a {error.msg}") from None


def _translated(token: str) -> str:
    if token.startswith("**"):
        return "(?:.*/)?" if token.endswith("/") else ".*"
    if token.startswith("[") and len(token) > 1:
        is_negated = token[1] in "!^"
        members = "-".join(map(re.escape, token[1 + is_negated : -1].split("-")))
        return f"(?!/)[{'^' * is_negated}{members}]"
    return _WILD.get(token) or re.escape(token[-1])
