"""The client's side of a loan: it answers each worker that asks, for as long as the loan lasts."""

# mypy: allow-untyped-calls

import logging
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress

from distributed import Client

from hackey_vault import HackeyFileSystem, UsageError, VaultError

from .borrower import Borrower, Broker, end_loan, is_private, listening_addresses, pass_on, seal
from .cluster import address_of, patience, require_usable

logger = logging.getLogger(__name__)
_ANSWERS_AT_ONCE = 16


@contextmanager
def lending(
    client: Client, fs: HackeyFileSystem, classes: Iterable[str], *, require_tls: bool
) -> Iterator[None]:
    require_usable(client)
    loan = fs.lend(classes)
    if not loan:
        raise UsageError("no class is named; give the classes whose keys the workers need")
    if require_tls:
        _require_tls([address_of(client)])
        _require_tls(client.run_on_scheduler(listening_addresses))
    name = f"hackey-loan-{uuid.uuid4().hex}"
    with ExitStack() as stack:
        stack.callback(_take_back, client, name)
        stack.callback(_Lender(client, name, loan, require_tls).stop)
        client.register_plugin(Broker(name, client.id, patience()))
        try:
            client.register_plugin(Borrower(name, require_tls))
        except OSError as error:
            raise VaultError(f"could not lend keys to every worker: {error}; try again") from None
        yield


class _Lender:
    def __init__(self, client: Client, name: str, loan: bytes, require_tls: bool) -> None:
        self._client = client
        self._name = name
        self._loan = loan
        self._require_tls = require_tls
        self._threads = ThreadPoolExecutor(_ANSWERS_AT_ONCE)
        client.subscribe_topic(name, self._asked)

    def _asked(self, event: tuple[float, list[str]]) -> None:
        """Called on the client's event loop, which must not wait."""
        with suppress(RuntimeError):  # the loan has ended
            self._threads.submit(self._answer, *event[1])

    def _answer(self, worker: str, public_key: str) -> None:
        try:
            if self._require_tls:
                _require_tls([worker])
            sealed = seal(self._loan, self._name, public_key)
            self._client.run_on_scheduler(pass_on, self._name, public_key, sealed)
        except Exception as error:
            logger.warning("no keys were lent to worker %s: %s", worker, error)

    def stop(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        self._loan = b""  # the client keeps its handlers
        if self._client.status == "running":
            self._client.unsubscribe_topic(self._name)


def _take_back(client: Client, name: str) -> None:
    if client.status != "running":
        return  # the scheduler has ended the loan or, if it is gone itself, the workers have
    try:
        for worker in client.run_on_scheduler(end_loan, name):
            logger.warning("worker %s did not answer, and may hold lent keys; restart it", worker)
    except OSError as error:
        logger.warning("the loan ends only when this client disconnects: %s", error)


def _require_tls(addresses: Iterable[str]) -> None:
    for address in addresses:
        if not is_private(address):
            raise UsageError(
                f"keys are lent only over TLS, and {address} does not use it; run the scheduler "
                "and every worker on tls:// or, on a network that you trust, "
                "call hackey_dask.lend with require_tls=False"
            )
