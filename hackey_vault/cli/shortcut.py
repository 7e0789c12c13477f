"""A plain `hackey cat` skips Typer's parser, whose imports take longer than the command does.

Scripts call it once for each file. Anything unusual, or wrong, is left to Typer.
"""

from collections.abc import Sequence
from typing import Any

_OPTIONS = {"--vault": "vault", "--as": "identity", "--key-file": "key_file", "--trust": "trust"}


def plain_cat(words: Sequence[str]) -> dict[str, Any] | None:
    """Return the arguments that Typer would pass to `cat`, or None if it should do so itself."""
    if not words or words[0] != "cat":
        return None
    arguments: dict[str, Any] = {"files": [], **dict.fromkeys(_OPTIONS.values())}
    rest = iter(words[1:])
    for word in rest:
        if not word.startswith("-"):
            arguments["files"].append(word)
        elif word in _OPTIONS and (value := next(rest, None)) is not None:
            arguments[_OPTIONS[word]] = value
        else:
            return None
    return arguments if arguments["files"] else None
