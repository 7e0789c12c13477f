"""The `hackey` that the benchmarks run: the installed one, or for a while an earlier release."""

import subprocess
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .timing import Contender, Step, run

_LAUNCHER = """#!{python}
import sys
sys.path.insert(0, {folder!r})
from hackey_vault.cli import main
main()
"""


class Program:
    """Stands for a path in a command, which is turned into text only as the command starts."""

    def __init__(self) -> None:
        self._path = self._installed = Path(sysconfig.get_path("scripts"), "hackey")
        self.release: Path | None = None

    def __str__(self) -> str:
        return str(self._path)

    def build_release(self, commit: str, folder: Path) -> None:
        """It runs on today's Python and libraries, so only our own code differs."""
        source, built, self.release = folder / "source", folder / "built", folder / "hackey"
        source.mkdir()
        archive = run("git", "-C", Path(__file__).parents[1], "archive", commit)
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        install = sys.executable, "-m", "uv", "pip", "install", "--python", sys.executable
        run(*install, "--no-deps", "--compile", "--target", built, source)
        self.release.write_text(_LAUNCHER.format(python=sys.executable, folder=str(built)))
        self.release.chmod(0o755)

    @contextmanager
    def oldest(self) -> Iterator[None]:
        """Inside, it is the release, if there is one. A vault that this makes opens in both."""
        self._path = self.release or self._installed
        try:
            yield
        finally:
            self._path = self._installed

    def as_release(self, contender: Contender) -> Contender:
        def by_release(step: Step) -> Step:
            return self.oldest()(step)

        return contender._replace(
            run=by_release(contender.run), prepare=by_release(contender.prepare)
        )


HACKEY = Program()
