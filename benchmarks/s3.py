"""put and get on a MinIO that is 20 ms away, against rclone crypt."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from hackey_vault import generate_identity

from .frame import Bench, benchmark
from .peers import rclone
from .samples import HACKEY, large_file, small_files
from .timing import MIB, Command, Contender, Row, remove, run

ROUND_TRIP = 0.02
FILES = 1_000
LARGE = 256 * MIB
_USER, _PASSWORD = "benchmark", "benchmark-password"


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
        own = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
        self._env = own | {
            "AWS_ENDPOINT_URL": endpoint,
            "AWS_ACCESS_KEY_ID": _USER,
            "AWS_SECRET_ACCESS_KEY": _PASSWORD,
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_EC2_METADATA_DISABLED": "true",
            "HACKEY_VAULT": "s3://bench/vault",
            "HACKEY_KEY_FILE": str(home / "root.key"),
        }
        remote = {"TYPE": "s3", "PROVIDER": "Minio", "ENDPOINT": endpoint}
        remote |= {"ACCESS_KEY_ID": _USER, "SECRET_ACCESS_KEY": _PASSWORD}
        self._remote = {f"RCLONE_CONFIG_FAR_{name}": value for name, value in remote.items()}
        self._remote |= {"AWS_CA_BUNDLE": "", "AWS_EC2_METADATA_DISABLED": "true"}
        self.ours("init")()
        self.ours("class", "add", "c0")()

    def ours(self, *words: object) -> Command:
        return Command(HACKEY, *words, env=self._env)

    def rclone(self, *words: object) -> Command:
        return rclone("far:bench/crypt", *words, env=self._remote)


def _put_and_get(bench: Bench, source: Path, what: str) -> Iterator[Row]:
    home, out = bench.home, bench.home / "out"
    flags, verb = (["-r"], "copy") if source.is_dir() else ([], "copyto")
    clear = partial(remove, out)
    with _distant_minio(home) as endpoint:
        commands, stored = _Commands(home, endpoint), home / "minio" / "bench"

        def race(name: str, ours: Contender, prepare: partial, *words: object) -> list[Row]:
            def theirs(*options: str) -> Contender:
                return Contender(commands.rclone(verb, *options, *words), prepare)

            work = f"MinIO 20 ms away: `{' '.join([name, *flags])}` {what}"
            if source.is_file():
                return bench.rows(work, {"ours": ours, "rclone crypt": theirs()}, fills=LARGE)
            tuned = {"rclone crypt, `--transfers 16`": theirs("--transfers", "16")}
            (row,) = bench.rows(work, {"ours": ours, **tuned})
            if bench.scale > 1:
                return [row]
            # With its own four transfers it only waits, and takes long, so once is enough.
            once = bench._replace(rounds=1).race({"rclone crypt": theirs()})["rclone crypt"]
            return [row._replace(against="rclone crypt", theirs=once), row]

        put = commands.ours("put", *flags, source, "c0/a")
        ours = Contender(put, partial(remove, stored / "vault" / "classes"))
        yield from race("put", ours, partial(remove, stored / "crypt"), source, "crypt:a")
        get = commands.ours("get", *flags, "c0/a", out)
        ours = Contender(get, clear, partial(run, "diff", "-r", source, out))
        yield from race("get", ours, clear, "crypt:a", out)


@benchmark("minio", "rclone")
def s3_small(bench: Bench) -> Iterator[Row]:
    count = bench.scale * FILES
    source = small_files(bench.home / "in", count)
    yield from _put_and_get(bench, source, f"{count:,} files of 4 KiB")


@benchmark("minio", "rclone", room=5 * LARGE)
def s3_large(bench: Bench) -> Iterator[Row]:
    source = large_file(bench.home / "in", bench.scale * LARGE)
    size = f"{bench.scale * LARGE // MIB:,} MiB"
    yield from _put_and_get(bench, source, size)
