import uuid

import fsspec
import pytest

from ..support import Org
from ..support.abstract import AbstractSuite


class TestLocal(AbstractSuite):
    pass


class TestMemory(AbstractSuite):
    @pytest.fixture
    def org(self, tmp_path):
        url = f"memory://{uuid.uuid4().hex}"
        yield Org(tmp_path, url).with_story()
        fsspec.filesystem("memory").rm(url, recursive=True)


class TestGeneric(AbstractSuite):
    """A store that has no back end of its own: fsspec's `dir` filesystem on a local folder."""

    @pytest.fixture
    def org(self, tmp_path):
        return Org(tmp_path, "dir://vault", {"path": str(tmp_path)}).with_story()
