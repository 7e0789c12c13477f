import pytest

from ..support import Org
from ..support.faults import new_org
from ..support.signing import make_signed
from ..support.versions import keep, later  # noqa: F401


@pytest.fixture
def org(tmp_path):
    return keep(Org(tmp_path).with_story())


@pytest.fixture
def fs(org):
    return org.fs("bob")


@pytest.fixture(params=["disk", "objects", "signed", "remote"])
def anywhere(request, tmp_path, monkeypatch):
    """Not yet keeping. The remote one is in memory, but puts small contents inside their notes."""
    if request.param == "remote":
        from hackey_vault.stores.memory import MemoryBackend

        monkeypatch.setattr(MemoryBackend, "traits", MemoryBackend.traits._replace(remote=True))
        monkeypatch.setattr("hackey_vault.folders.commit.FOR_WRITING", 0)
        monkeypatch.setattr("hackey_vault.folders.clashes.guard_of", lambda _: None)
    org = new_org(tmp_path, "disk" if request.param in ("disk", "signed") else "objects")
    return make_signed(org) if request.param == "signed" else org
