"""stat."""

from datetime import UTC, datetime
from typing import Annotated

import typer

from ..folders.posix import details
from ..vault import paths
from ..vault.open import Vault
from ..vault.settings import Settings
from .options import Json, with_settings
from .output import local_time, say, say_json


@with_settings
def stat(
    settings: Settings,
    path: Annotated[str, typer.Argument(metavar="CLASS/PATH")],
    as_json: Json = False,
) -> None:
    """Show a file's size, time, mode and epoch, who signed it, and where it is stored.

    A signed file is read whole, so that the signer is named only if all of it is theirs.

    Example: hackey stat audit/report.pdf
    """
    place = paths.for_reading(Vault(settings), path)
    (kind, size, mode, mtime_ns), epoch, signer, stored = details(place)
    head = {"path": str(place), "type": kind, "size": size}
    tail = {"epoch": epoch, "signer": signer, "stored": stored}
    if as_json:
        time = datetime.fromtimestamp(mtime_ns / 1e9, UTC).isoformat()
        say_json({**head, "time": time, "mtime": mtime_ns / 1e9, "mode": mode, **tail})
        return
    facts = {**head, "time": local_time(mtime_ns / 1e9), "mode": f"{mode:o}", **tail}
    say(*(f"{name:<7} {'none' if fact is None else fact}" for name, fact in facts.items()))


def register(app: typer.Typer) -> None:
    app.command()(stat)
