"""Talking to the completion scripts that Typer installs for bash, zsh and fish.

Typer's own answers are not quoted. Names in a vault come from other people, so here each is quoted
such that the shell takes it for one word, and runs none of it.
"""

import os
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

_BASH_BREAK = re.compile("[:=@]+")
"""Bash hands these over as words of their own."""
_ESCAPED_WITHIN = {
    ("bash", "'"): "", ("bash", '"'): '"\\$`',
    ("zsh", "'"): "", ("zsh", '"'): '"\\$`!',
    ("fish", "'"): "'\\", ("fish", '"'): '"\\$',
}  # fmt: skip
"""What a backslash escapes within each kind of quotes."""


class Line(NamedTuple):
    """A command line up to the cursor, with its quoting undone."""

    words: list[str]
    """After the program's name. The last is the one to complete, and may be empty."""
    quote: str = ""
    """The quotation mark that is still open, if any."""
    kept: int = 0
    """How many characters of the last word bash keeps. It replaces only the rest."""


def read_line(shell: str) -> Line:
    if shell != "bash":
        return _split(shell, os.environ["_TYPER_COMPLETE_ARGS"])
    pieces = os.environ["COMP_WORDS"].split("\n")[: int(os.environ["COMP_CWORD"]) + 1]
    text = pieces[0]
    for before, piece in pairwise(pieces):
        is_joined = piece and (_BASH_BREAK.fullmatch(before) or _BASH_BREAK.fullmatch(piece))
        text += piece if is_joined else f" {piece}"
    return _split(shell, text)


def _split(shell: str, text: str) -> Line:
    words, quote, kept, after_break, is_in_word = [""], "", 0, 0, False
    characters = iter(text)
    for character in characters:
        if character == "\\":
            following = next(characters, "")
            if quote and following == quote and following not in _ESCAPED_WITHIN[shell, quote]:
                words[-1], quote = words[-1] + character, ""
            elif quote and following not in _ESCAPED_WITHIN[shell, quote]:
                words[-1] += character + following
            else:
                words[-1] += following
        elif character == quote:
            quote = ""
        elif quote:
            words[-1] += character
        elif character in "'\"":
            quote, kept = character, len(words[-1])
        elif character in " \t\n":
            words += [""] * is_in_word
            after_break, is_in_word = 0, False
            continue
        else:
            words[-1] += character
            if _BASH_BREAK.match(character):  # of these, it replaces an @ too
                after_break = len(words[-1]) - (character == "@")
        is_in_word = True
    return Line(words[1:], quote, kept if quote else after_break)


def answer(shell: str, line: Line, offers: Sequence[str]) -> str:
    """Each offer is the whole last word. With none, bash and zsh offer local files."""
    if shell == "fish":  # it quotes them itself
        return "\n".join(offers)
    if shell == "zsh":
        commands = (
            f"compadd {'-S ' + _for_zsh('') if each.endswith('/') else ''} -- {_for_zsh(each)}"
            for each in offers
        )
        return "; ".join(commands) or "_files"
    if len(offers) == 1 and offers[0].endswith("/"):
        offers = [offers[0], f"{offers[0]}."]  # after a sole offer, bash would end the word
    return "\n".join(_for_bash(each[line.kept :], line.quote) for each in offers)


def _for_zsh(text: str) -> str:
    """The script evaluates the answer."""
    return "$'" + "".join(f"\\x{byte:02x}" for byte in text.encode(errors="replace")) + "'"


def _for_bash(text: str, quote: str) -> str:
    """Bash puts the answer on the line as it is. A quote is closed around each escape, since no
    escape works within single quotes, and the script would expand a bare *."""
    plain = r"\w./,+%\-\x80-\U0010ffff" + " :=@()&" * bool(quote)
    quoted = re.sub(f"[^{plain}]", lambda found: f"{quote}\\{found[0]}{quote}", text)
    return quoted + quote * quoted.endswith(quote)  # bash would take that one for the closing one
