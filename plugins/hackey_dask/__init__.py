"""Hackey Vault on a Dask cluster: run upkeep on its workers, and lend them keys."""

from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING

from hackey_vault import VaultError

if TYPE_CHECKING:
    from distributed import Client

    from hackey_vault import HackeyFileSystem

__all__ = ["connect", "lend"]


@contextmanager
def connect(
    scheduler: "str | Client", *, lend: "tuple[HackeyFileSystem, Iterable[str]] | None" = None
) -> Iterator[Executor]:
    """Give an executor for `fs.reencrypt` and `fs.check` that runs on a cluster's workers.

    `scheduler` is an address, or a client, which is left open. With `lend`, a filesystem and the
    names of classes, the workers borrow those keys until the block ends.
    """
    _require_dask()
    from .cluster import client_at, require_workers
    from .executor import ClusterExecutor
    from .lender import lending

    with ExitStack() as stack:
        client = stack.enter_context(client_at(scheduler))
        require_workers(client)
        if lend is not None:
            stack.enter_context(lending(client, *lend, require_tls=True))
        yield stack.enter_context(ClusterExecutor(client))


@contextmanager
def lend(
    client: "Client", fs: "HackeyFileSystem", classes: Iterable[str], *, require_tls: bool = True
) -> Iterator[None]:
    """Lend the present keys of these classes to every worker, those that join later too.

    The keys stay in the workers' memory, where any task on the cluster can use them, until the
    block ends or the client disconnects. They open no class below the named ones, and nothing once
    the class has rotated. The identity is never sent.
    """
    _require_dask()
    from .lender import lending

    with lending(client, fs, classes, require_tls=require_tls):
        yield


def _require_dask() -> None:
    if not (find_spec("dask") and find_spec("distributed")):
        raise VaultError(
            'a cluster needs Dask, which is not installed; run `pip install ".[dask]"` '
            "in a clone of hackey-vault"
        )
