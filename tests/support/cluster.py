"""A real Dask cluster on loopback: the scheduler and each worker are processes of their own."""

import datetime
import json
import os
import subprocess
import sys
import time
from importlib.util import find_spec

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from . import require

# Dask's own command would also serve HTTP, and start a second process for each worker.
_SCHEDULER = """
import asyncio, sys, distributed
async def main(protocol, file):
    options = dict(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
    async with distributed.Scheduler(protocol=protocol, scheduler_file=file, **options) as server:
        await server.finished()
asyncio.run(main(*sys.argv[1:]))
"""
_WORKER = """
import asyncio, sys, distributed
async def main(protocol, scheduler):
    options = dict(host="127.0.0.1", nthreads=2, memory_limit=0, dashboard_address="127.0.0.1:0")
    async with distributed.Worker(scheduler, protocol=protocol, **options) as server:
        await server.finished()
asyncio.run(main(*sys.argv[1:]))
"""


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return result


def throwaway_certificate(folder):
    """Dask's settings for TLS, with one self-signed certificate in every role."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "test cluster")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    certificate = x509.CertificateBuilder(
        name, name, key.public_key(), x509.random_serial_number(), now - day, now + day
    ).sign(key, hashes.SHA256())
    pem = serialization.Encoding.PEM
    (folder / "tls.crt").write_bytes(certificate.public_bytes(pem))
    (folder / "tls.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    settings = {"distributed.comm.tls.ca-file": str(folder / "tls.crt")}
    for role in ("client", "scheduler", "worker"):
        settings[f"distributed.comm.tls.{role}.cert"] = str(folder / "tls.crt")
        settings[f"distributed.comm.tls.{role}.key"] = str(folder / "tls.key")
    return settings


def as_environment(settings):
    return {
        "DASK_" + name.upper().replace(".", "__").replace("-", "_"): str(value)
        for name, value in settings.items()
    }


class Cluster:
    """Its processes have no identity, and each has a state folder and a log in `home`."""

    def __init__(self, home, protocol="tcp", log_level="info"):
        require(find_spec("distributed"), "needs dask[distributed]")
        self.home, self.protocol = home, protocol
        self.settings = throwaway_certificate(home) if protocol == "tls" else {}
        self.env = as_environment(self.settings)
        self._quiet = {
            "logging.distributed": log_level,
            "temporary-directory": home,
            "distributed.worker.profile.enabled": False,
            "distributed.admin.tick.interval": "1s",
            "distributed.admin.system-monitor.interval": "10s",
            "distributed.scheduler.http.routes": [],
            "distributed.worker.http.routes": [],
        }
        self.processes = []
        self.client = None

    def __enter__(self):
        import dask
        from distributed import Client

        file = self.home / "scheduler.json"
        self.scheduler = self._start("scheduler", _SCHEDULER, self.protocol, file)
        try:
            wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
            self.address = json.loads(file.read_text())["address"]
            with dask.config.set(self.settings):
                self.client = Client(self.address, set_as_default=False)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        if self.client:
            self.client.close()
        for process in self.processes:
            process.kill()
            process.wait()

    def _start(self, name, program, *arguments, env=None):
        own = {"HACKEY_STATE_DIR": str(self.home / f"{name}.state"), **(env or {})}
        with open(self.home / f"{name}.log", "wb") as log:
            process = subprocess.Popen(
                [sys.executable, "-c", program, *map(str, arguments)],
                env={**os.environ, **self.env, **as_environment(self._quiet), **own},
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        self.processes.append(process)
        return process

    def start_worker(self, protocol=None, env=None):
        name = f"worker{len(self.processes)}"
        return self._start(name, _WORKER, protocol or self.protocol, self.address, env=env)

    def live_workers(self):
        return [process for process in self.processes[1:] if process.poll() is None]

    def with_workers(self, count):
        """Make up for the workers that an earlier test killed, and wait for them."""
        for _ in range(count - len(self.live_workers())):
            self.start_worker()
        pids = {process.pid for process in self.live_workers()}
        wait_until(lambda: set(self.worker_pids().values()) == pids)
        return self

    def worker_pids(self):
        return self.client.run_on_scheduler(
            lambda dask_scheduler: {
                address: worker.pid
                for address, worker in dask_scheduler.workers.items()
                if worker.status.name == "running"
            }
        )

    def on_each_worker(self, function, *arguments):
        """Run a task on each worker, and return what each returned or raised."""
        tasks = [
            self.client.submit(function, *arguments, workers=[worker], pure=False)
            for worker in self.worker_pids()
        ]
        assert tasks
        return [task.exception() or task.result() for task in tasks]

    def logs(self):
        return "".join(path.read_text(errors="replace") for path in self.home.glob("*.log"))


def away_from_workers(org, person):
    """A filesystem whose identity file, as on another machine, the workers cannot read."""
    fs = org.fs(person)
    fs.ls("")
    os.unlink(org.key_file(person))
    return fs
