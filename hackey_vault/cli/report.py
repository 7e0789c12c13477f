"""report."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from ..errors import UsageError
from ..vault.open import Vault
from ..vault.settings import Settings
from .options import with_settings
from .output import count, note
from .progress import Bar


@with_settings
def report(
    settings: Settings,
    file: Annotated[str, typer.Argument(metavar="FILE.html", help="Or - for stdout.")],
    days: Annotated[
        int, typer.Option("--days", min=0, metavar="N", help="How far back to list changes.")
    ] = 90,
    no_files: Annotated[
        bool, typer.Option("--no-files", help="Do not count files, which reads each one's header.")
    ] = False,
) -> None:
    """Write one web page for an access review.

    It shows the hierarchy, who opens what and through which class, what former members could
    still open, and recent changes. Files are counted in the classes that you can open.

    Example: hackey report review.html
    """
    from ..review.facts import gather
    from ..review.page import page

    if file != "-":
        _check_target(Path(file))
    with Bar("report") as bar:
        facts = gather(Vault(settings), not no_files, bar)
    html = page(facts, days).encode()
    if file == "-":
        sys.stdout.buffer.write(html)
    else:
        Path(file).write_bytes(html)
        people = count(len(facts.people), "person", "people")
        note(f"Wrote {file}: {people}, {count(len(facts.classes), 'class')}. Open it in a browser.")
    if facts.uncounted and not no_files:
        classes = count(len(facts.uncounted), "class")
        note(f"Files were not counted in {classes}: {facts.count.why_not}.")


def _check_target(path: Path) -> None:
    """Before the count, which can take long."""
    if path.is_dir():
        raise UsageError(f"{path} is a folder; name a file, such as {path / 'review.html'}")
    if not path.parent.is_dir():
        raise UsageError(f"there is no local folder {path.parent} to write {path.name} in")
    if path.is_file() and path.stat().st_size and path.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"{path} exists and is no web page; give a name that ends in .html")


def register(app: typer.Typer) -> None:
    app.command()(report)
