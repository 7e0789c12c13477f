"""put, get and mv on a MinIO that is 20 ms away, against rclone crypt with as many transfers."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from itertools import cycle
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from hackey_vault import generate_identity

from .frame import Bench, benchmark
from .peers import rclone
from .program import HACKEY
from .samples import large_file, small_files
from .timing import MIB, Command, Contender, Row, remove, run

ROUND_TRIP = 0.02
FILES = 1_000
LARGE = 256 * MIB
_USER, _PASSWORD = "benchmark", "benchmark-password"
_LOGINS = {
    "fixed keys": {"AWS_ACCESS_KEY_ID": _USER, "AWS_SECRET_ACCESS_KEY": _PASSWORD},
    "a profile": {"AWS_PROFILE": "bench"},
}
_PEER = "rclone crypt, `--transfers 16`"


@contextmanager
def _started(*command: object, **options: object) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(list(map(str, command)), **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def _distant_minio(home: Path) -> Iterator[str]:
    """Yield its endpoint. It has the bucket `bench`."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (home / "minio" / "bench").mkdir(parents=True)
    off = {f"MINIO_{name}": "off" for name in ("BROWSER", "UPDATE", "CALLHOME_ENABLE")}
    env = {"PATH": os.environ["PATH"], "HOME": str(home), **off}
    env |= {"MINIO_ROOT_USER": _USER, "MINIO_ROOT_PASSWORD": _PASSWORD}
    command = "minio", "server", home / "minio", "--address", f"127.0.0.1:{port}"
    relay = sys.executable, "-P", Path(__file__).with_name("distance.py"), port, ROUND_TRIP
    with ExitStack() as stack:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        minio = stack.enter_context(_started(*command, env=env, **quiet))
        while minio.poll() is None:
            with suppress(OSError):
                health = f"http://127.0.0.1:{port}/minio/health/cluster"
                build_opener(ProxyHandler({})).open(health).close()
                break
            time.sleep(0.1)
        distant = stack.enter_context(_started(*relay, stdout=subprocess.PIPE))
        yield f"http://127.0.0.1:{int(distant.stdout.readline())}"


class _Commands:
    """Ours on a new vault with the class c0, and rclone's on a crypt remote beside it."""

    def __init__(self, home: Path, endpoint: str) -> None:
        generate_identity(file=home / "root.key")
        keys = f"aws_access_key_id = {_USER}\naws_secret_access_key = {_PASSWORD}"
        (home / "credentials").write_text(f"[bench]\n{keys}\n")
        own = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        self._env = own | {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": str(home / "credentials"),
            "AWS_EC2_METADATA_DISABLED": "true",
            "HACKEY_VAULT": "s3://bench/vault",
            "HACKEY_KEY_FILE": str(home / "root.key"),
        }
        remote = {"TYPE": "s3", "PROVIDER": "Minio", "ENDPOINT": endpoint}
        remote |= {"ACCESS_KEY_ID": _USER, "SECRET_ACCESS_KEY": _PASSWORD}
        self._remote = {f"RCLONE_CONFIG_FAR_{name}": value for name, value in remote.items()}
        self._remote |= {"AWS_CA_BUNDLE": "", "AWS_EC2_METADATA_DISABLED": "true"}
        with HACKEY.oldest():
            self.ours("init")()
        self.ours("class", "add", "c0")()

    def ours(self, *words: object, login: str = "fixed keys") -> Command:
        return Command(HACKEY, *words, env=self._env | _LOGINS[login])

    def rclone(self, *words: object) -> Command:
        """Its checkers do the work of a rename, so it gets 16 of those too."""
        at_once = "--transfers", "16", "--checkers", "16"
        return rclone("far:bench/crypt", *at_once, *words, env=self._remote)


def _race(
    bench: Bench, work: str, ours: Callable[[str], Contender], theirs: Contender, fills: int = 0
) -> Iterator[Row]:
    found = bench.race({**{login: ours(login) for login in _LOGINS}, _PEER: theirs}, fills=fills)
    for login in _LOGINS:
        yield Row(f"MinIO 20 ms away: {work}, with {login}", found[login], _PEER, found[_PEER])


def _put_and_get(bench: Bench, source: Path, what: str) -> Iterator[Row]:
    home, out = bench.home, bench.home / "out"
    flags, verb, fills = (["-r"], "copy", 0) if source.is_dir() else ([], "copyto", LARGE)
    clear, compare = partial(remove, out), partial(run, "diff", "-r", source, out)
    with _distant_minio(home) as endpoint:
        commands, stored = _Commands(home, endpoint), home / "minio" / "bench"

        def put(login: str) -> Contender:
            command = commands.ours("put", *flags, source, "c0/a", login=login)
            return Contender(command, partial(remove, stored / "vault" / "classes"))

        def get(login: str) -> Contender:
            return Contender(commands.ours("get", *flags, "c0/a", out, login=login), clear, compare)

        upload = commands.rclone(verb, source, "crypt:a")
        theirs = Contender(upload, partial(remove, stored / "crypt"))
        yield from _race(bench, f"`{' '.join(['put', *flags])}` {what}", put, theirs, fills)
        theirs = Contender(commands.rclone(verb, "crypt:a", out), clear)
        yield from _race(bench, f"`{' '.join(['get', *flags])}` {what}", get, theirs, fills)


def _renaming(command: Callable[[str, str], Command], names: Iterator[str]) -> Contender:
    """Each run moves the folder from the next of these names to the one after."""
    return Contender(lambda: command(next(names), next(names))())


@benchmark("minio", "rclone", in_releases=True)
def s3_small(bench: Bench) -> Iterator[Row]:
    count = bench.scale * FILES
    source = small_files(bench.home / "in", count)
    yield from _put_and_get(bench, source, f"{count:,} files of 4 KiB")


@benchmark("minio", "rclone", room=5 * LARGE, in_releases=True)
def s3_large(bench: Bench) -> Iterator[Row]:
    source = large_file(bench.home / "in", bench.scale * LARGE)
    size = f"{bench.scale * LARGE // MIB:,} MiB"
    yield from _put_and_get(bench, source, size)


@benchmark("minio", "rclone", in_releases=True)
def s3_rename(bench: Bench) -> Iterator[Row]:
    count = bench.scale * FILES
    source = small_files(bench.home / "in", count)
    with _distant_minio(bench.home) as endpoint:
        commands = _Commands(bench.home, endpoint)
        commands.ours("put", "-r", source, "c0/a")()
        commands.rclone("copy", source, "crypt:a")()
        names = cycle(["c0/a", "c0/b", "c0/b", "c0/a"])

        def ours(login: str) -> Contender:
            return _renaming(partial(commands.ours, "mv", login=login), names)

        their_names = cycle(["crypt:a", "crypt:b", "crypt:b", "crypt:a"])
        theirs = _renaming(partial(commands.rclone, "move"), their_names)
        yield from _race(bench, f"`mv` a folder of {count:,} files of 4 KiB", ours, theirs)
