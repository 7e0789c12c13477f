"""One vault, passed from Linux to Windows and back. `tests/windows/wine` runs the three steps.

    python tests/windows/exchange.py begin|answer|finish FOLDER

Linux makes the vault, and leaves a patch in a large file. Windows reads that file and edits it,
removes a member and retires the old keys. Linux then reads and checks it all.
"""

import os
import random
import sys
from pathlib import Path

import pytest

from hackey_vault import AccessDenied, Authority, HackeyFileSystem, generate_identity

LARGE = random.Random(0).randbytes(9 << 20)
PATCHED = LARGE[:100] + b"linux" + LARGE[105:]
EDITED = PATCHED[:200] + b"windows" + PATCHED[207:]
FROM_LINUX = {"eng/Zoë 日本語": b"a\nb", "eng/CON": b"1", "eng/con": b"2", "eng/a\\b": b"3"}
FROM_WINDOWS = {f"eng/{'ü' * 120}/🔑": b"a\r\nb\x1a"}


def client(person):
    return HackeyFileSystem("./vault", key_file=f"{person}.key", skip_instance_cache=True)


def edit(fs, offset, data):
    with fs.open("eng/large", "r+b") as file:
        file.seek(offset)
        file.write(data)


def inode_of_largest():
    return max((path.stat().st_size, path.stat().st_ino) for path in Path("vault").rglob("*"))[1]


def begin():
    keys = {person: generate_identity(file=f"{person}.key") for person in ("root", "ann", "bob")}
    authority = Authority("./vault", key_file="root.key")
    authority.init()
    change = authority.change().add_class("eng")
    change.add_member("ann", "eng", key=keys["ann"]).add_member("bob", "eng", key=keys["bob"])
    change.commit()
    fs = client("bob")
    fs.pipe(FROM_LINUX | {"eng/large": LARGE})
    before = inode_of_largest()
    edit(fs, 100, b"linux")
    assert inode_of_largest() == before, "the file was rewritten, and has no patch"


def answer():
    assert sys.platform == "win32"
    fs = client("ann")
    assert fs.cat("eng", recursive=True) == FROM_LINUX | {"eng/large": PATCHED}
    edit(fs, 200, b"windows")
    fs.pipe(FROM_WINDOWS)
    authority = Authority("./vault", key_file="root.key")
    authority.change().remove_member("bob").commit()
    authority.retire()


def finish():
    fs = client("ann")
    assert fs.cat("eng", recursive=True) == FROM_LINUX | FROM_WINDOWS | {"eng/large": EDITED}
    assert client("root").check() == []
    with pytest.raises(AccessDenied):
        client("bob").cat("eng/large")


if __name__ == "__main__":
    step, folder = sys.argv[1:]
    os.makedirs(folder, exist_ok=True)
    os.chdir(folder)
    for name in [name for name in os.environ if name.startswith("HACKEY_")]:
        del os.environ[name]
    # Each system is a machine of its own, with its own memory of the vault.
    os.environ["HACKEY_STATE_DIR"] = os.environ["HACKEY_CONFIG_DIR"] = os.path.abspath(sys.platform)
    {"begin": begin, "answer": answer, "finish": finish}[step]()
