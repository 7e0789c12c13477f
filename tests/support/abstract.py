"""fsspec's own conformance suite. A store's test module subclasses it and supplies `org`."""

import pytest
from fsspec.tests import abstract


class AbstractSuite(
    abstract.AbstractCopyTests,
    abstract.AbstractGetTests,
    abstract.AbstractPutTests,
    abstract.AbstractPipeTests,
    abstract.AbstractOpenTests,
    abstract.AbstractFixtures,
):
    @pytest.fixture
    def fs(self, org):
        return org.fs("bob")

    @pytest.fixture
    def fs_path(self):
        return "eng/suite"

    @pytest.fixture
    def fs_join(self):
        return lambda *parts: "/".join(parts)

    @pytest.fixture
    def supports_empty_directories(self):
        return True
