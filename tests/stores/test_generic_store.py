"""A store that has no back end of its own: fsspec's `dir` filesystem on a local folder."""

import pytest
from fsspec.implementations.dirfs import DirFileSystem

from hackey_vault.errors import FileChanged

from ..support import Org


@pytest.fixture
def fs(tmp_path):
    return Org(tmp_path, "dir://vault", {"path": str(tmp_path)}).with_story().fs("bob")


def test_the_location_says_which_folder(fs, tmp_path):
    assert fs._vault.backend.location == f"file://{tmp_path}/vault"


def test_a_file_replaced_during_a_read_is_an_error(fs):
    fs.pipe_file("eng/a", b"o" * 100_000)
    with fs.open("eng/a") as file:
        fs.pipe_file("eng/a", b"n" * 100_000)
        with pytest.raises(FileChanged, match="eng/a"):
            file.read()


def test_the_stores_own_error_becomes_an_oserror_and_loses_nothing(fs, tmp_path, monkeypatch):
    def refuse(*_):
        raise RuntimeError("over quota")

    fs.pipe_file("eng/a", b"old")
    monkeypatch.setattr(DirFileSystem, "mv", refuse)
    with pytest.raises(OSError, match=r"over quota.*eng/a"):
        fs.pipe_file("eng/a", b"new")
    assert fs.cat_file("eng/a") == b"old" and not any((tmp_path / "vault" / "tmp").iterdir())
