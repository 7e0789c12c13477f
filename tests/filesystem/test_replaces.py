"""A write that is conditional on the version that a reader holds."""

import pytest

from hackey_vault import FileChanged, UsageError


@pytest.fixture
def reader(fs):
    fs.pipe_file("eng/a", b"old")
    with fs.open("eng/a") as file:
        yield file


def test_a_new_name_mode_or_time_is_no_conflict(fs, reader):
    fs.chmod("eng/a", 0o600)
    fs.utime("eng/a", 10**18)
    fs.mv("eng/a", "eng/b")
    with fs.open("eng/b", "wb", replaces=reader) as file:
        file.write(b"newer")
    assert fs.cat("eng/b") == b"newer" and fs.lstat("eng/b").mode == 0o600
    assert not reader.closed


@pytest.mark.parametrize("mode", ["wb", "ab"])
def test_a_write_or_a_removal_is_one(fs, reader, mode):
    file = fs.open("eng/a", mode, replaces=reader)
    fs.pipe_file("eng/a", b"two")
    with pytest.raises(FileChanged, match="eng/a"):
        file.close()
    with pytest.raises(FileChanged, match="eng/a"):
        fs.open("eng/a", mode, replaces=reader)
    assert fs.cat("eng/a") == b"two"
    fs.rm("eng/a")
    with pytest.raises(FileChanged, match="eng/a"):
        fs.open("eng/a", mode, replaces=reader)


def test_only_a_reader_names_a_version(fs):
    with pytest.raises(UsageError, match="mode 'rb'"):
        fs.open("eng/a", "wb", replaces="eng/a")
