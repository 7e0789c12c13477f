import pytest

from ...support.webdav import dav  # noqa: F401


@pytest.fixture
def fs(org):
    """Another client of the vault, which opens every class."""
    return org.fs("alice")
