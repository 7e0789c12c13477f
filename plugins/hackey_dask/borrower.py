"""The cluster's side of a loan. Nothing that the scheduler stores or passes on is secret.

Each worker makes a key pair and announces the public half. The lender answers with the loan sealed
to it (HPKE, RFC 9180), so that not even Dask's debug log of messages holds a key.
"""

import asyncio
from contextlib import suppress

from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from distributed import Scheduler, SchedulerPlugin, Worker, WorkerPlugin

from hackey_vault import borrow, give_back

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_ASK_EVERY = 1.0


def is_private(address: str) -> bool:
    """Whether connections to a Dask address use TLS, or never leave the process."""
    return address.startswith(("tls://", "wss://", "inproc://"))


def seal(loan: bytes, loan_name: str, public_key: bytes) -> bytes:
    return _SUITE.encrypt(loan, X25519PublicKey.from_public_bytes(public_key), loan_name.encode())


def receive_loan(loan_name: str, sealed: bytes, dask_worker: Worker) -> None:
    borrower = dask_worker.plugins.get(loan_name)
    if isinstance(borrower, Borrower):  # else the loan has just ended
        borrower.receive(sealed)


class Borrower(WorkerPlugin):
    """Asks for the loan. A worker that is starting takes no task until it has the answer."""

    def __init__(self, name: str, require_tls: bool, patience: float) -> None:
        self.name = name
        self._require_tls = require_tls
        self._patience = patience
        self._loan: bytes | None = None

    async def setup(self, worker: Worker) -> None:
        self._settled = asyncio.Event()
        self._private_key = X25519PrivateKey.generate()
        if self._require_tls and not all(
            map(is_private, (worker.address, worker.scheduler.address))
        ):
            raise ConnectionError(f"worker {worker.address} does not use TLS, so it gets no keys")
        request = [worker.address, self._private_key.public_key().public_bytes_raw().hex()]
        for _ in range(max(1, round(self._patience / _ASK_EVERY))):
            worker.log_event(self.name, request)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._settled.wait(), _ASK_EVERY)
                return
        raise TimeoutError(f"worker {worker.address} asked for keys, and got no answer")

    def receive(self, sealed: bytes) -> None:
        if not self._settled.is_set():
            self._loan = _SUITE.decrypt(sealed, self._private_key, self.name.encode())
            borrow(self._loan)
            self._settled.set()

    def teardown(self, worker: Worker) -> None:
        self._settled.set()
        if self._loan is not None:
            give_back(self._loan)
            self._loan = None


class EndsWithLender(SchedulerPlugin):
    """Ends a loan whose lender was killed, or cut off, before it could."""

    def __init__(self, name: str, lender: str) -> None:
        self.name = name
        self._lender = lender

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._lender:
            scheduler.loop.add_callback(end_loan, self.name, scheduler)


async def end_loan(loan_name: str, dask_scheduler: Scheduler) -> list[str]:
    """Take a loan back from all workers, and return those that could not be told."""
    dask_scheduler.plugins.pop(loan_name, None)
    if dask_scheduler.worker_plugins.pop(loan_name, None) is None:
        return []
    # Dask's own unregistering stops at the first worker that has just died.
    message = {"op": "plugin-remove", "name": loan_name}
    answers = await dask_scheduler.broadcast(msg=message, on_error="return")
    silent = [worker for worker, answer in answers.items() if isinstance(answer, OSError)]
    return [worker for worker in silent if worker in dask_scheduler.workers]


def listening_addresses(dask_scheduler: Scheduler) -> list[str]:
    """Every way into the cluster. Whoever gets in by any of them can run code on the workers."""
    own = [listener.contact_address for listener in dask_scheduler.listeners]
    return [*own, *dask_scheduler.workers]
