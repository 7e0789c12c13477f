"""Putting and getting."""

import errno
import os

import pytest
from fsspec.callbacks import Callback


def test_callbacks_count_files_and_bytes(fs, tmp_path):
    class Counts(Callback):
        def branched(self, *_, **__):
            self.children.append(Callback())
            return self.children[-1]

    for name, size in (("a", 5), ("b", 3 << 20)):
        (tmp_path / f"{name}.in").write_bytes(bytes(size))
    for call, source, target in (
        (fs.put, f"{tmp_path}/*.in", "eng/d/"),
        (fs.get, "eng/d/*", f"{tmp_path}/out/"),
    ):
        counts = Counts()
        counts.children = []
        call(source, target, callback=counts)
        assert (counts.value, counts.size) == (2, 2)
        assert [(c.value, c.size) for c in counts.children] == [(5, 5), (3 << 20, 3 << 20)]


def test_an_error_in_reading_a_local_file_is_not_blamed_on_the_store(org, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EACCES, "Permission denied")

    fs, source = org.fs("bob"), tmp_path / "source"
    source.write_bytes(b"new")
    fs.pipe_file("eng/a", b"old")
    with monkeypatch.context() as patch, pytest.raises(PermissionError) as caught:
        patch.setattr(os, "read", refuse)
        fs.put(source, "eng/a")
    assert (caught.value.strerror, caught.value.filename) == ("Permission denied", str(source))
    assert fs.cat_file("eng/a") == b"old"
