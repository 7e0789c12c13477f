"""The contract, the story and the probe, on each store's real server."""

import pytest

from hackey_vault.stores.connect import connect

from ..support.contract import NO_CONDITIONS, StoreContract, lacking
from ..support.story import tell_story

# As in the table of docs/stores.md.
LACKING = {
    "minio": {
        "conditional write to a deleted file",
        "conditional delete",
        "no file hides a folder",
        "unfinished uploads are listed",
    },
    "seaweedfs": {"no file hides a folder"},
    "samba": NO_CONDITIONS,
    "webdav": {"atomic replace", *NO_CONDITIONS},
    "azurite": set(),
    "gcs": set(),
}


@pytest.fixture(params=LACKING)
def server(request):
    return request.param


@pytest.fixture
def place(request, server):
    return request.getfixturevalue(server)


class TestEachServer(StoreContract):
    @pytest.fixture
    def connected(self, place):
        return lambda: connect(place.url, place.options, create=True)


def test_the_story(place, tmp_path):
    assert "Warning" not in tell_story(tmp_path, place.url)


def test_the_guarantees_that_hold(place, server):
    assert lacking(place.url, place.options) <= LACKING[server]  # a later server may lack fewer
    assert not connect(place.url, place.options).entries("tmp")


def test_the_emulator_of_cloud_storage_checks_no_condition_by_itself(gcs):
    assert lacking(gcs.url.replace("vaults", "lax"), gcs.options) >= {
        "atomic create",
        *NO_CONDITIONS,
    }
