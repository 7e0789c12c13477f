"""The contract and the story, on each store's real server."""

import pytest

from hackey_vault.stores.connect import connect

from ..support.contract import StoreContract
from ..support.story import tell_story


@pytest.fixture(params=["minio", "seaweedfs"])
def place(request):
    return request.getfixturevalue(request.param)


class TestEachServer(StoreContract):
    @pytest.fixture
    def connected(self, place):
        return lambda: connect(place.url, place.options, create=True)


def test_the_story(place, tmp_path):
    tell_story(tmp_path, place.url)
