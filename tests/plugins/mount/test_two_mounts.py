"""Two people's mounts of one vault, on one file."""

import errno
import os
import random
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from hackey_mount import later

from ...support import require
from ...support.mount import MIB, Folder, Mount, eventually, refused, shared_mount, shell

BIG = random.Random(3).randbytes(MIB + 70_000)
IMPATIENT = "import hackey_mount.later as later; later.EVERY = 0.2"


@pytest.fixture(scope="module", params=["local", "s3"])
def mounts(request, tmp_path_factory):
    with (
        shared_mount(request.param, request, tmp_path_factory) as first,
        Mount(first.org, "bob", env=first.env, first=IMPATIENT) as second,
    ):
        yield first, second


@pytest.fixture
def both(mounts):
    """One folder as `a` and as `b`. `stored()` gives what the store has in it."""
    here = Folder(mounts[0])

    def stored():
        found = here.fs.cat(here.name, recursive=True) if here.fs.ls(here.name) else {}
        return {path.rpartition("/")[2]: content for path, content in found.items()}

    return SimpleNamespace(a=here.path, b=mounts[1].path / here.name, here=here, stored=stored)


def assert_both_kept(both, winner, loser):
    found = both.stored()
    assert found.pop("f.txt") == winner
    ((name, content),) = found.items()
    assert content == loser and re.fullmatch(r"f \(conflict [0-9a-f]{8}\)\.txt", name)
    assert name in both.here.mount.log
    for folder in (both.a, both.b):
        assert ((folder / "f.txt").read_bytes(), (folder / name).read_bytes()) == (winner, loser)


def test_appends_in_turn(both):
    a, b = both.a / "f", both.b / "f"
    script = f"echo 1 >'{a}'; cat '{b}'; echo 2 >>'{a}'; echo 3 >>'{b}'; echo 4 >>'{a}'; cat '{b}'"
    assert shell(script, "/") == "1\n1\n2\n3\n4\n"
    assert a.read_bytes() == both.stored()["f"] == b"1\n2\n3\n4\n"


@pytest.mark.parametrize("held", [None, "rb", "ab"])
def test_an_open_sees_the_present_version_whatever_is_cached(both, held):
    assert not (both.a / "f").exists()
    (both.b / "f").write_bytes(b"first")
    with open(both.a / "f" if held else os.devnull, held or "rb"):
        for content in (b"other", b"much longer", b"x"):
            assert os.listdir(both.a) == ["f"] and (both.a / "f").read_bytes()
            (both.b / "f").write_bytes(content)
            assert (both.a / "f").read_bytes() == content
        (both.b / "f").unlink()
        with refused(errno.ENOENT):
            (both.a / "f").read_bytes()
    assert both.stored() == {}


def test_every_racing_append_is_kept(both):
    count = 10 if "://" in both.here.mount.org.vault else 100

    def append(name):
        shell(f"for n in $(seq {count}); do echo {name}$n >>f; done", getattr(both, name))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(append, "ab"))
    ((_, content),) = both.stored().items()
    lines = content.decode().split()
    assert len(lines) == 2 * count
    for name in "ab":
        expected = [f"{name}{n + 1}" for n in range(count)]
        assert [line for line in lines if line[0] == name] == expected


def test_an_appender_goes_on_after_it_lost_a_race_with_a_reader_open(both):
    (both.a / "f").write_bytes(b"0")
    with open(both.a / "f", "rb"), open(both.a / "f", "ab", buffering=0) as log:
        for _ in range(2):
            log.write(b"a")
            with open(both.b / "f", "ab") as other:
                other.write(b"b")
            os.fsync(log.fileno())
    assert both.stored() == {"f": b"0baba"} and (both.a / "f").read_bytes() == b"0baba"


@pytest.mark.parametrize("content", [b"mine", BIG], ids=["small", "streamed"])
@pytest.mark.parametrize("is_new", [True, False], ids=["new", "replaced"])
def test_two_saves_at_once_are_both_kept(both, content, is_new):
    if not is_new:
        (both.a / "f.txt").write_bytes(b"old")
    with open(both.a / "f.txt", "wb", buffering=0) as file:
        file.write(content)
        (both.b / "f.txt").write_bytes(b"theirs")
    assert_both_kept(both, b"theirs", content)


def test_changes_to_a_file_that_was_replaced_meanwhile_are_kept(both):
    (both.b / "f.txt").write_bytes(BIG)
    with open(both.a / "f.txt", "r+b", buffering=0) as file:
        (both.b / "f.txt").write_bytes(b"theirs")
        file.write(b"my ")
        os.fsync(file.fileno())
        file.write(b"edit")
    assert_both_kept(both, b"theirs", b"my edit" + BIG[7:])


def test_changes_to_a_file_that_was_removed_meanwhile_are_kept(both):
    (both.b / "f").write_bytes(b"old text")
    with open(both.a / "f", "r+b", buffering=0) as file:
        file.write(b"new")
        (both.b / "f").unlink()
    assert both.stored() == {"f": b"new text"}


def test_two_saves_by_renaming_are_both_kept(both):
    (both.a / "f.txt").write_bytes(b"old")
    (both.a / "mine").write_bytes(b"mine")
    (both.b / "theirs").write_bytes(b"theirs")
    os.replace(both.b / "theirs", both.b / "f.txt")
    os.replace(both.a / "mine", both.a / "f.txt")
    assert_both_kept(both, b"mine", b"theirs")


def test_saves_in_turn_leave_no_conflict(both):
    (both.a / "f").write_text("0\n")
    for number, folder in enumerate((both.b, both.a, both.b)):
        shell(f"sed -i s/{number}/{number + 1}/ f", folder)
    for folder in (both.a, both.b):
        (folder / "f").write_bytes((folder / "f").read_bytes() + b"x")
    assert both.stored() == {"f": b"3\nxx"}


def test_a_change_of_mode_or_keys_is_no_conflict(both):
    org = both.here.mount.org
    (both.a / "f").write_bytes(b"old text")
    with open(both.a / "f", "r+b", buffering=0) as file:
        file.write(b"new")
        os.chmod(both.b / "f", 0o600)
        org.change().add_member("eve", "eng", key=org.key("eve")).commit()
        org.change().remove_member("eve").commit()
        place = both.here.fs.open(both.here.plain("f"))
        assert both.here.fs.reencrypt("eng").rewritten
        with place, both.here.fs.open(place.path) as rewritten:
            assert rewritten.version != place.version
    assert both.stored() == {"f": b"new text"}
    assert both.here.fs.lstat(both.here.plain("f")).mode == 0o600


def test_a_log_that_is_held_open_is_committed_as_it_goes(both):
    with open(both.b / "log", "ab", buffering=0) as log:
        for expected in (b"x", b"xx"):
            log.write(b"x")
            eventually(lambda expected=expected: both.here.committed("log") == expected)
    assert later.delay(0) == 30 and later.delay(1 << 30) > 300


def test_git_with_its_untracked_cache_sees_a_colleagues_new_file(both):
    require(shutil.which("git"), "needs git")
    repository = both.here.mount.org.home / f"{both.a.name}.git"
    git = f"git --git-dir='{repository}' --work-tree=. -c core.untrackedCache=true"
    status = f"{git} -c status.showUntrackedFiles=all status --porcelain"
    (both.a / "sub").mkdir()
    (both.a / "sub/old").touch()
    for folder in (both.a, both.a / "sub"):  # git trusts no time that is as new as its index
        os.utime(folder, (time.time() - 100,) * 2)
    assert shell(f"{git} init -q; {git} add .; {status}; {status}", both.a) == "A  sub/old\n" * 2
    before = os.stat(both.a / "sub").st_mtime
    (both.b / "sub/new").touch()
    eventually(lambda: os.stat(both.a / "sub").st_mtime > before + 50, 10)
    assert "?? sub/new" in shell(status, both.a)
