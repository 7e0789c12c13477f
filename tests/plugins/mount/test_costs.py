"""What work in the mount costs: the kernel's requests, the store's, and the time of others."""

import errno
import os
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pytest

from hackey_vault.vault import paths

from ...support import Org
from ...support.mount import MIB, Folder, Mount, eventually, refused, shared_mount, shell
from ...support.s3 import plain_s3
from ...support.s3_wire import module_wire  # noqa: F401

FILES = 20
# What the kernel keeps must not run out while a busy machine is counting.
RECORDS = """
import os
from hackey_mount import replies, session, wire
from hackey_vault.folders import writing
replies.KEPT_FOR = 600
replies.KEPT_MISS = wire.ENTRY_OUT.pack(0, 600, 0).ljust(len(wire.NO_ENTRY), bytes(1))
record = open(os.environ["TMPDIR"] + "/record", "a", buffering=1)
from hackey_vault.vault import manifests
newest = manifests.newest
def looking(*arguments):
    print("look", file=record)
    return newest(*arguments)
manifests.newest = looking
answer, commit = session.Session._answer, writing.NewFile.commit
def recording(self, request):
    print(wire.OPERATIONS.get(wire.REQUEST.unpack_from(request)[0]), file=record)
    answer(self, request)
def pausing(self):
    print("commit", file=record)
    if self.name.endswith("/slow"):
        open(os.environ["TMPDIR"] + "/pause").read()
    commit(self)
session.Session._answer, writing.NewFile.commit = recording, pausing
"""


@pytest.fixture(scope="module")
def mount(request, tmp_path_factory):
    with shared_mount("local", request, tmp_path_factory, first=RECORDS) as mount:
        yield mount


@pytest.fixture
def here(mount):
    return Folder(mount)


@pytest.fixture(scope="module")
def remote(tmp_path_factory, module_wire):  # noqa: F811
    bucket, endpoint = os.urandom(8).hex(), module_wire.endpoint
    plain_s3(endpoint).mkdir(bucket)
    org = Org(tmp_path_factory.mktemp("s3"), f"s3://{bucket}/vault", {"endpoint_url": endpoint})
    with Mount(org.with_story(), env={"AWS_ENDPOINT_URL": endpoint}, first=RECORDS) as mount:
        yield mount


def requests(mount, script, cwd):
    record = mount.spools / "record"
    before = record.stat().st_size
    shell(script, cwd)
    os.statvfs(cwd)  # which follows the releases that nobody waits for
    return Counter(record.read_text()[before:].split())


def for_each_file(here, script):
    counted = requests(here.mount, script, here.path)
    del counted["look"]  # which is no request
    return {name: count // FILES for name, count in counted.items() if count >= FILES}


def fill(here):
    here.fs.pipe({here.plain(f"d/{number:02}"): b"%d\n" % number for number in range(FILES)})


def test_requests_to_write_a_file(here):
    script = f"for n in $(seq {FILES}); do cp /proc/version $n; done"
    counted = for_each_file(here, script)
    counted.pop("commit", None)  # which is no request
    assert counted.pop("getattr", 0) <= 1  # of the folder, for the kernel's check of its mode
    assert counted.pop("lookup") <= 2  # cp looks first, and on a disk no miss is remembered
    assert counted == {"create": 1, "write": 1, "flush": 1, "release": 1}


@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("ls -lR", {}),
        (f"test $(find d -type f | wc -l) = {FILES}", {}),
        (f'test "$(cat d/*)" = "$(seq 0 {FILES - 1})"', {"open": 1, "release": 1}),
    ],
)
def test_requests_to_list_and_read(here, script, expected):
    fill(here)
    assert for_each_file(here, script) == expected


def test_requests_to_remove(here):
    fill(here)
    counted = for_each_file(here, "rm -r d")
    assert counted.pop("getattr", 0) <= 1  # older kernels ask for the folder's mode each time
    assert counted.pop("forget", 0) <= 1 and counted == {"unlink": 1}


def test_a_request_looks_for_a_newer_manifest_once(here):
    """But it does look: a removal holds from the next request on."""
    counted = requests(here.mount, f"for n in $(seq {5 * FILES}); do echo >$n; done", here.path)
    asking = counted["lookup"] + counted["create"] + 5 * FILES  # and each commit
    assert asking <= counted["look"] < asking + 4 * FILES
    counted = requests(here.mount, "rm *", here.path)
    assert 5 * FILES <= counted["look"] - counted["lookup"] < 8 * FILES


def test_a_folder_that_was_looked_at_shows_the_commit_of_a_file_in_it(here):
    with open(here / "a", "wb") as file:
        file.write(b"a")
        before = os.stat(here.path).st_mtime_ns
    after = os.stat(here.path).st_mtime_ns
    os.listdir(here.path)
    assert before < after == os.stat(here.path).st_mtime_ns


def test_a_large_file_is_read_in_large_requests_where_the_kernel_allows(here):
    here.fs.pipe_file(here.plain("large"), content := os.urandom(32 * MIB))
    reads = requests(here.mount, "dd if=large of=/dev/null bs=4k", here.path)["read"]
    device = os.stat(here.path).st_dev
    limit = f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}/read_ahead_kb"
    assert 32 <= reads < (64 if os.access(limit, os.W_OK) else 300)
    assert (here / "large").read_bytes() == content


def test_content_that_went_with_a_handle_is_never_given_for_a_newer_version(here):
    for content in (b"listed", b"first!", b"second", b"3", b"x" * 5000):
        here.fs.pipe_file(here.plain("a"), content)
        if content == b"listed":
            assert os.listdir(here.path) == ["a"]
        else:
            assert (here / "a").read_bytes() == content


def test_on_a_disk_only_a_name_that_nobody_can_make_is_remembered_as_missing(here):
    probe = "for n in $(seq 10); do test ! -e {}; done".format
    assert requests(here.mount, probe(".git"), here.mount.path)["lookup"] == 1
    assert requests(here.mount, probe("a"), here.path)["lookup"] == 10
    here.fs.pipe_file(here.plain("a"), b"theirs")
    assert (here / "a").read_bytes() == b"theirs"


def test_on_s3_a_repeated_miss_is_remembered_but_not_for_an_open_that_creates(remote):
    here = Folder(remote)
    script = "for n in $(seq 10); do test ! -e a; test ! -e b; test ! -e c; done"
    assert requests(remote, script, here.path)["lookup"] == 9
    here.fs.pipe({here.plain(name): b"theirs" for name in "ab"})
    with open(here / "a", "a+b") as file:
        assert os.pread(file.fileno(), 100, 0) == b"theirs"
    with refused(errno.EEXIST):
        os.open(here / "b", os.O_CREAT | os.O_EXCL)
    (here / "c").write_bytes(b"mine")
    assert here.committed("c") == b"mine"


def test_on_s3_headers_are_fetched_together_and_only_when_they_are_wanted(remote, module_wire):  # noqa: F811
    here, wire = Folder(remote), module_wire
    fill(here)
    os.stat(here / "d")
    wire.reset()
    assert len(os.listdir(here / "d")) == FILES and os.stat(here / "d/00").st_size == 2
    assert wire.take()["GET"] < 8
    together = threading.Barrier(8, timeout=30)

    folder, path = paths.for_reading(here.fs._vault, here.plain("d"))
    first = tuple(folder.stored_path((*path, f"{number:02}")) for number in range(1, 9))

    def hold(request):
        if request.kind == "GET" and request.url.endswith(first):
            together.wait()
            wire.meddle = lambda request: None

    wire.meddle = hold
    sizes = [os.stat(here / f"d/{number:02}").st_size for number in range(1, FILES)]
    assert not together.broken and sizes == [2] * 9 + [3] * 10


def test_what_was_fetched_ahead_never_hides_this_mounts_own_change(remote):
    here = Folder(remote)
    fill(here)
    with open(here / "d/03", "rb") as held:
        os.listdir(here / "d")
        for name in ("00", "01"):
            os.stat(here / "d" / name)
        os.fchmod(held.fileno(), 0o600)
    os.rename(here / "d/02", here / "d/04")
    assert not (here / "d/02").exists() and (here / "d/04").read_bytes() == b"2\n"
    with refused(errno.EEXIST):  # which makes the kernel look it up again
        os.mkdir(here / "d/03")
    assert os.stat(here / "d/03").st_mode & 0o777 == 0o600


@pytest.mark.parametrize("redirection", [">", ">>"])
def test_many_programs_into_one_file_store_it_at_most_twice(here, tmp_path, redirection):
    (tmp_path / "piece").write_bytes(piece := os.urandom(MIB))
    script = f"for n in $(seq 12); do cat '{tmp_path}/piece'; done {redirection}out"
    assert requests(here.mount, script, here.path)["commit"] <= 2
    assert here.committed("out") == piece * 12


def test_other_calls_go_on_while_a_file_is_committed(here):
    here.fs.pipe({here.plain("slow"): bytes(2 * MIB), here.plain("other"): b"other"})
    os.mkfifo(pause := here.mount.spools / "pause")
    handles = [os.open(here / "slow", os.O_WRONLY | os.O_APPEND) for _ in range(21)]
    os.write(handles[0], b"more")
    record = here.mount.spools / "record"
    flushes = record.read_text().count("flush") + len(handles)
    with ThreadPoolExecutor(len(handles)) as pool:
        closes = [pool.submit(os.close, handles[0])]
        with open(pause, "w"):
            closes += [pool.submit(os.close, handle) for handle in handles[1:]]
            eventually(lambda: record.read_text().count("flush") >= flushes)
            assert os.stat(here / "slow").st_size == 2 * MIB + 4
            sizes = {entry.name: entry.stat().st_size for entry in os.scandir(here.path)}
            assert sizes == {"slow": 2 * MIB + 4, "other": 5}
            assert (here / "slow").read_bytes() == bytes(2 * MIB) + b"more"
            (here / "new").write_bytes((here / "other").read_bytes())
            assert here.committed("new") == b"other" and not any(each.done() for each in closes)
    assert [each.result() for each in closes] and here.committed("slow").endswith(b"\0more")
