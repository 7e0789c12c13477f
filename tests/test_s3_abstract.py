import pytest

from .abstract import AbstractSuite


class TestS3(AbstractSuite):
    @pytest.fixture
    def org(self, s3_org):
        return s3_org
