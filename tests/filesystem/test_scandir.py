"""The quick ways to list, look at and make small files."""

import pytest

from hackey_vault import IntegrityError


def test_entries_give_what_is_there_now(org):
    fs = org.fs("bob")
    fs.pipe(
        {"eng/d/file": b"old", "eng/d/gone": b"", "eng/d/sub/a": b"", f"eng/d/{'n' * 200}": b""}
    )
    fs.symlink("file", "eng/d/link")
    entries = {entry.name: entry for entry in fs.scandir("eng/d")}
    assert [name for name, entry in entries.items() if entry.is_folder] == ["sub"]
    fs.pipe_file("eng/d/file", b"longer")
    fs.rm_file("eng/d/gone")
    with pytest.raises(FileNotFoundError):
        entries.pop("gone").lstat()
    found = {f"eng/d/{name}": entry.lstat() for name, entry in entries.items()}
    assert found == {path: fs.lstat(path) for path in fs.ls("eng/d")}


def test_make_file(org):
    fs = org.fs("bob")
    version = fs.make_file("eng/d/a", b"content", 0o600, 5)
    with pytest.raises(FileExistsError):
        fs.make_file("eng/d/a", b"other")
    with fs.open("eng/d/a") as file:
        assert (file.version, file.status, file.read()) == (
            version,
            ("file", 7, 0o600, 5),
            b"content",
        )


def test_a_header_that_was_just_opened_vouches_for_no_other_bytes_or_path(org):
    fs = org.fs("bob")
    fs.pipe({"eng/a": b"a", "eng/b": b"b"})
    assert fs.cat(["eng/a", "eng/b"]) == {"eng/a": b"a", "eng/b": b"b"}
    genuine = org.stored("eng/a").read_bytes()
    org.stored("eng/b").write_bytes(genuine)
    org.stored("eng/a").write_bytes(genuine[:229] + b"\1" + genuine[230:])
    for path in ("eng/a", "eng/b"):
        with pytest.raises(IntegrityError):
            fs.lstat(path)
