"""The cluster's side of a loan. Nothing that the scheduler stores or passes on is secret.

Each worker makes a key pair and sends the public half, through the scheduler, to the lender. The
answer is the loan sealed to it (HPKE, RFC 9180), so not even Dask's debug log holds a key.
The pair is ML-KEM-768 with X25519, so a recording of that stays sealed too.
"""

# mypy: allow-untyped-calls

import asyncio

from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.mlkem import MLKEM768PrivateKey, MLKEM768PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from distributed import Scheduler, SchedulerPlugin, Worker, WorkerPlugin

from hackey_vault import borrow, give_back

_SUITE = hpke.Suite(hpke.KEM.MLKEM768_X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_ASK_EVERY = 1.0


def is_private(address: str) -> bool:
    """Whether connections to a Dask address use TLS, or never leave the process."""
    return address.startswith(("tls://", "wss://", "inproc://"))


def seal(loan: bytes, loan_name: str, public_key: str) -> bytes:
    halves = bytes.fromhex(public_key)
    recipient = hpke.MLKEM768X25519PublicKey(
        MLKEM768PublicKey.from_public_bytes(halves[:-32]),
        X25519PublicKey.from_public_bytes(halves[-32:]),
    )
    return _SUITE.encrypt(loan, recipient, loan_name.encode())


class Borrower(WorkerPlugin):
    """The plugin by which a worker asks the lender for the keys, and drops them at the end.

    A starting worker takes no task until `setup` has returned, so no task runs without the keys.
    """

    def __init__(self, name: str, require_tls: bool) -> None:
        self.name = name
        self._require_tls = require_tls
        self._loan: bytes | None = None
        self._has_ended = False

    async def setup(self, worker: Worker) -> None:
        addresses = worker.address, worker.scheduler.address
        if self._require_tls and not all(map(is_private, addresses)):
            raise ConnectionError(f"worker {worker.address} does not use TLS, so it gets no keys")
        halves = MLKEM768PrivateKey.generate(), X25519PrivateKey.generate()
        private_key = hpke.MLKEM768X25519PrivateKey(*halves)
        public_key = b"".join(each.public_key().public_bytes_raw() for each in halves).hex()
        # It has to fetch the answer: a worker that is starting serves no requests.
        ask = getattr(worker.scheduler, self.name)
        sealed = await ask(worker=worker.address, public_key=public_key)
        if not sealed:
            raise ConnectionError(f"worker {worker.address} asked for keys, and got none")
        if not self._has_ended:
            self._loan = _SUITE.decrypt(bytes(sealed), private_key, self.name.encode())
            borrow(self._loan)

    def teardown(self, worker: Worker) -> None:
        self._has_ended = True
        if self._loan is not None:
            give_back(self._loan)
            self._loan = None


class Broker(SchedulerPlugin):
    """Passes workers' requests to the lender, and ends the loan if the lender goes away."""

    def __init__(self, name: str, lender: str, patience: float) -> None:
        self.name = name
        self._lender = lender
        self._patience = patience
        self._answers: dict[str, asyncio.Future[bytes | None]] = {}

    async def start(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        scheduler.handlers[self.name] = self._ask

    async def _ask(self, worker: str, public_key: str) -> bytes | None:
        answer: asyncio.Future[bytes | None] = asyncio.Future()
        self._answers[public_key] = answer
        try:
            # Asked again, because the lender's subscription may still be on its way.
            for _ in range(max(1, round(self._patience / _ASK_EVERY))):
                self._scheduler.log_event(self.name, [worker, public_key])
                await asyncio.wait([answer], timeout=_ASK_EVERY)
                if answer.done():
                    return answer.result()
            return None
        finally:
            self._answers.pop(public_key, None)

    def answer(self, public_key: str, sealed: bytes | None) -> None:
        if (answer := self._answers.pop(public_key, None)) is not None:
            answer.set_result(sealed)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._lender:
            scheduler.loop.add_callback(end_loan, self.name, scheduler)

    async def end(self) -> list[str]:
        scheduler = self._scheduler
        scheduler.remove_plugin(self.name)
        del scheduler.handlers[self.name]
        for public_key in list(self._answers):
            self.answer(public_key, None)
        if scheduler.worker_plugins.pop(self.name, None) is None:
            return []
        # Dask's own unregistering gives up at the first worker that has just died.
        message = {"op": "plugin-remove", "name": self.name}
        replies = await scheduler.broadcast(msg=message, on_error="return")
        silent = [worker for worker, reply in replies.items() if isinstance(reply, OSError)]
        return [worker for worker in silent if worker in scheduler.workers]


# The lender runs these on the scheduler.


def pass_on(loan_name: str, public_key: str, sealed: bytes, dask_scheduler: Scheduler) -> None:
    if isinstance(broker := dask_scheduler.plugins.get(loan_name), Broker):
        broker.answer(public_key, sealed)


async def end_loan(loan_name: str, dask_scheduler: Scheduler) -> list[str]:
    """Take a loan back from all workers, and return those that could not be told."""
    broker = dask_scheduler.plugins.get(loan_name)
    return await broker.end() if isinstance(broker, Broker) else []


def listening_addresses(dask_scheduler: Scheduler) -> list[str]:
    """Return the addresses on which the cluster listens, for the lender to check.

    Whoever gets in by any of them can run code on the workers, and so read the lent keys.
    """
    own = [listener.contact_address for listener in dask_scheduler.listeners]
    return [*own, *dask_scheduler.workers]
