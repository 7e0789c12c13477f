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


def test_a_writer_knows_the_version_that_it_wrote(fs, reader):
    with fs.open("eng/a", "wb", replaces=reader.version) as first:
        first.write(b"first")
    with fs.open("eng/a", "wb", replaces=first.version) as second:
        second.write(b"second")
    with fs.open("eng/a") as now:
        assert now.version == second.version != first.version


def test_a_conditional_rename(fs, reader):
    fs.pipe({"eng/b": b"b", "eng/c": b"c"})
    fs.replace("eng/b", "eng/a", replaces=reader)
    with pytest.raises(FileChanged, match="eng/a"):
        fs.replace("eng/c", "eng/a", replaces=reader)
    assert fs.cat("eng/*") == {"eng/a": b"b", "eng/c": b"c"}
    assert fs.conflict_path("eng/a.txt", b"\1\2\3\4\5") == "eng/a (conflict 01020304).txt"


def test_what_lost_can_be_read_back(org):
    fs = org.fs("bob")
    fs.pipe_file("eng/a", b"won")
    file = fs.open("eng/a", "xb", look_first=False)
    file.write(b"lost")
    with file.read_back(fs) as kept:
        with pytest.raises(FileExistsError):
            file.commit()
        assert (kept.read(), fs.cat("eng/a")) == (b"lost", b"won")
