"""A filesystem on each of the two simplest stores."""

import uuid

import fsspec
import pytest

from . import Org


@pytest.fixture(params=["local", "memory"])
def fs(request, tmp_path):
    url = f"memory://{uuid.uuid4().hex}" if request.param == "memory" else None
    yield Org(tmp_path, url).with_story().fs("bob")
    if url:
        fsspec.filesystem("memory").rm(url, recursive=True)
