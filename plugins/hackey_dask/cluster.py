"""Reaching a cluster, with errors that say what to do."""

# mypy: allow-untyped-calls

from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import urlsplit

import dask.config
from dask.utils import parse_timedelta
from distributed import Client, Security

from hackey_vault import UsageError, VaultError


def patience() -> float:
    """How long to wait for another machine, in seconds: as long as Dask itself would."""
    return float(parse_timedelta(dask.config.get("distributed.comm.timeouts.connect")))


@contextmanager
def client_at(scheduler: str | Client) -> Iterator[Client]:
    if not isinstance(scheduler, str):
        require_usable(scheduler)
        yield scheduler
        return
    _require_address(scheduler)
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, RuntimeError, ValueError) as error:
        raise VaultError(
            f"cannot reach a Dask scheduler at {scheduler}: {error.__cause__ or error}; "
            "check the address, that the scheduler is running and, for tls://, the certificates"
        ) from None
    try:
        yield client
    finally:
        client.close()


def require_usable(client: Client) -> None:
    if not isinstance(client, Client) or client.asynchronous:
        raise UsageError("pass a distributed.Client, and one that is not asynchronous")
    if client.status != "running":
        raise UsageError(f"the Dask client is {client.status}; pass one that is connected")


def address_of(client: Client) -> str:
    assert client.scheduler is not None
    return str(client.scheduler.address)


def require_workers(client: Client) -> None:
    try:
        client.wait_for_workers(1, timeout=patience())
    except TimeoutError:
        address = address_of(client)
        raise VaultError(
            f"the Dask scheduler at {address} has no workers; "
            f"start some with `dask worker {address}`, or leave --scheduler out"
        ) from None


def _require_address(address: str) -> None:
    try:
        parts = urlsplit(address if "://" in address else f"tcp://{address}")
        is_whole = bool(parts.hostname and parts.port) or parts.scheme == "inproc"
    except ValueError:
        is_whole = False
    if not is_whole:
        raise UsageError(f"{address!r} is not a scheduler's address; write it as tls://HOST:PORT")
    if parts.scheme == "tls":
        tls = Security().get_tls_config_for_role("client")
        if not (tls["ca_file"] and tls["cert"]):
            raise UsageError(
                f"{address} needs certificates; set DASK_DISTRIBUTED__COMM__TLS__CA_FILE, "
                "DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT and "
                "DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY, or the same in Dask's configuration"
            )
