"""The ways to change a file. Each is a program that bob runs, and says what it asks for."""

import fcntl
import json
import os
import shutil
import subprocess
from collections.abc import Callable
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from .actor import GaveUp
from .model import Append, Carry, Copy, Create, Delete, DeleteFolder, Edit, Move, MoveFolder, Put
from .office import DRAFT, FILES, NOTES, PLAN, emptying, in_trash

COMMAND, PYTHON, MOUNT, WEBDAV = "command", "python", "mount", "webdav"
NEW = ("new 1", "new 2")
FRESH = "eng/docs/fresh"


@dataclass(frozen=True)
class Way:
    name: str
    run: Callable
    face: str
    source: str
    """The file that another writer appends to, deletes or gives another mode."""
    target: str
    """The file that another writer replaces or makes."""
    is_edit_session: bool = False
    """It holds a file open, which stays the same file when it is only encrypted again."""
    is_upkeep: bool = False
    """It rewrites files and leaves their content, so only its word says that it has finished."""
    person: str = "bob"


WAYS = {}


def way(face, source=PLAN, target=None, **traits):
    def register(run):
        name = run.__name__
        WAYS[name] = Way(name, run, face, source, target or source, **traits)
        return run

    return register


@way(COMMAND)
def put(bob):
    with bob.doing(Put(PLAN, NEW)):
        bob.hackey("put", bob.local_files({"plan": NEW}) / "plan", PLAN)


@way(COMMAND, PLAN, "audit/plan")
def cp(bob):
    with bob.doing(Copy(PLAN, "audit/plan")):
        bob.hackey("cp", PLAN, "audit/plan")


@way(COMMAND)
def sync(bob):
    folder = bob.local_files({"plan": NEW[:1], "more/fresh": ("fresh",)})
    fresh = Put("eng/docs/more/fresh", ("fresh",))
    with bob.doing(Put(PLAN, NEW[:1]), fresh, Delete(NOTES)):
        bob.hackey("sync", folder, "hackey://eng/docs", "--delete", "--yes")


@way(COMMAND)
def sync_both_ways(bob):
    """He pulls the class, works on it once, and syncs again."""
    folder, has_worked = bob.office.home / "local", bob.office.home / "has worked"
    command = "sync", folder, "hackey://eng", "--two-way"
    with bob.doing(Carry(PLAN, NEW, ()), MoveFolder(NOTES, in_trash(NOTES))):
        if not has_worked.exists():
            shutil.rmtree(folder, ignore_errors=True)
            bob.hackey(*command, "--yes")
            bob.local_files({PLAN.removeprefix("eng/"): NEW})
            (folder / NOTES.removeprefix("eng/")).unlink(missing_ok=True)
            has_worked.touch()
        bob.hackey(*command)


@way(COMMAND)
def rm_folder(bob):
    with bob.doing(DeleteFolder("eng/docs")):
        bob.hackey("rm", "-r", "--yes", "eng/docs")


@way(COMMAND, DRAFT, PLAN)
def mv_file(bob):
    with bob.doing(Move(DRAFT, PLAN)):
        bob.hackey("mv", DRAFT, PLAN)


@way(COMMAND, PLAN, "eng/filed/plan")
def mv_folder(bob):
    with bob.doing(MoveFolder("eng/docs", "eng/filed", or_into="eng/filed/docs")):
        bob.hackey("mv", "eng/docs", "eng/filed")


@way(COMMAND, PLAN, "audit/plan")
def mv_to_class(bob):
    with bob.doing(MoveFolder("eng/docs", "audit")):
        bob.hackey("mv", "-T", "eng/docs", "audit")


@way(COMMAND)
def trash(bob):
    with bob.doing(MoveFolder("eng/docs", in_trash("eng/docs"))):
        bob.hackey("rm", "-r", "--trash", "eng/docs")


@way(COMMAND, "eng/old/minutes")
def restore(bob):
    with bob.doing(MoveFolder(in_trash("eng/old"), "eng/old")):
        bob.hackey("trash", "restore", "eng/old")


@way(COMMAND, is_upkeep=True, person="alice")
def retire_class(alice):
    with alice.doing():
        alice.hackey("rotate", "eng")
        alice.hackey("retire", "eng", "--yes")


@way(COMMAND, "audit/report", person="alice")
def class_remove(alice):
    with alice.doing(*emptying("audit", "board")):
        alice.hackey(*alice.office.removal_of("audit"))


@way(PYTHON, is_upkeep=True)
def chmod(bob):
    with bob.doing():
        bob.fs.chmod(PLAN, 0o640)


def _write_in_halves(bob, write, records):
    data = bob.encoded(*records)
    bob.pause("opened")
    write(data[: len(data) // 2])
    bob.pause("half written")
    write(data[len(data) // 2 :])
    bob.pause("written")


@way(PYTHON)
def stream(bob):
    records = ("new, large", "new 2")
    with bob.doing(Put(PLAN, records)), bob.fs.open(PLAN, "wb") as file:
        _write_in_halves(bob, file.write, records)


@way(PYTHON, FRESH)
def create(bob):
    with bob.doing(Create(FRESH, NEW)):
        bob.fs.pipe_file(FRESH, bob.encoded(*NEW), mode="create")


@way(PYTHON)
def append(bob):
    with bob.doing(Append(PLAN, NEW)), bob.fs.open(PLAN, "ab") as file:
        _write_in_halves(bob, file.write, NEW)


@way(PYTHON, is_edit_session=True)
def edit(bob):
    with bob.doing(Edit(PLAN, NEW[:1])), bob.fs.open(PLAN, "r+b") as file:
        _write_in_halves(bob, file.write, NEW[:1])


@way(PYTHON)
def transaction(bob):
    with bob.doing(Put(PLAN, NEW)), bob.fs.transaction:
        bob.fs.pipe_file(PLAN, bob.encoded(*NEW))
        bob.pause("written")


@contextmanager
def _opened(bob, path, flags):
    descriptor = os.open(bob.mounted(path), flags, 0o644)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _write_all(descriptor, data):
    while data:
        data = data[os.write(descriptor, data) :]


def _write_through_mount(bob, change, flags):
    with bob.doing(change), _opened(bob, change.path, flags) as file:
        _write_in_halves(bob, lambda data: _write_all(file, data), change.records)


def _rename(bob, move):
    with bob.doing(move):
        os.rename(bob.mounted(move.path), bob.mounted(move.target))


_REPLACING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
_APPENDING = os.O_WRONLY | os.O_CREAT | os.O_APPEND


@way(MOUNT)
def mount_stream(bob):
    _write_through_mount(bob, Put(PLAN, ("new, large", "new 2"), FILES[PLAN]), _REPLACING)


@way(MOUNT, is_edit_session=True)
def mount_edit(bob):
    """Under a lock, which a second handle must not get."""
    with bob.doing(Edit(PLAN, NEW[:1], FILES[PLAN])), _opened(bob, PLAN, os.O_RDWR) as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        bob.pause("locked")
        with suppress(OSError), _opened(bob, PLAN, os.O_RDONLY) as second:
            fcntl.flock(second, fcntl.LOCK_EX | fcntl.LOCK_NB)
            bob.expect_same_file(False, "an exclusive lock was granted twice")
        _write_in_halves(bob, lambda data: _write_all(file, data), NEW[:1])


@way(MOUNT, is_edit_session=True)
def mount_append(bob):
    """While another program follows the file. If it fails, it appends once more."""
    follow = ["sh", "-c", 'exec 3<"$0"; echo; read line', bob.mounted(PLAN)]
    with subprocess.Popen(follow, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as follower:
        follower.stdout.readline()
        try:
            _write_through_mount(bob, Append(PLAN, NEW, FILES[PLAN]), _APPENDING)
        except GaveUp:
            if bob.wait_for_room():
                _write_through_mount(bob, Append(PLAN, NEW, FILES[PLAN]), _APPENDING)


@way(MOUNT, is_edit_session=True)
def mount_fsync(bob):
    """A log that is flushed, and flushed again if that fails."""
    with bob.doing(Append(PLAN, NEW, FILES[PLAN])), _opened(bob, PLAN, _APPENDING) as file:
        _write_in_halves(bob, lambda data: _write_all(file, data), NEW)
        try:
            os.fsync(file)
        except OSError:
            bob.wait_for_room()
            os.fsync(file)


@way(MOUNT)
def mount_empty(bob):
    """While the same program has the file open for reading."""
    with (
        suppress(OSError),
        _opened(bob, PLAN, os.O_RDONLY),
        bob.doing(Put(PLAN, (), FILES[PLAN])),
        _opened(bob, PLAN, _REPLACING),
    ):
        bob.pause("opened")


@way(MOUNT)
def mount_save(bob):
    """As an editor does: write a new file, and rename it over the old."""
    _write_through_mount(bob, Put(f"{PLAN}.new", NEW, ()), _REPLACING)
    _rename(bob, Move(f"{PLAN}.new", PLAN))


@way(MOUNT, PLAN, "audit/plan")
def mount_link(bob):
    with bob.doing(Copy(PLAN, "audit/plan")):
        os.link(bob.mounted(PLAN), bob.mounted("audit/plan"))


@way(MOUNT, PLAN, "eng/filed/plan")
def mount_mv_folder(bob):
    """Between the two halves of an editor's save. Run again, it goes on where it was."""
    if "filed" not in os.listdir(bob.mounted("eng")):
        for change in (Put(f"{PLAN}.new", NEW[:1], ()), Put(PLAN, NEW[1:], FILES[PLAN])):
            with bob.doing(change), _opened(bob, change.path, _REPLACING) as file:
                _write_all(file, bob.encoded(*change.records))
    if "docs" in os.listdir(bob.mounted("eng")):
        _rename(bob, MoveFolder("eng/docs", "eng/filed"))
    _rename(bob, Move("eng/filed/plan.new", "eng/filed/plan"))


@way(MOUNT)
def mount_unlink(bob):
    """A file that is removed while it is open, and then written to, must stay away."""
    with bob.doing(Delete(PLAN)):
        file = os.open(bob.mounted(PLAN), os.O_RDWR)
        bob.pause("opened")
        os.close(os.open(bob.mounted(PLAN), os.O_RDONLY))
        os.unlink(bob.mounted(PLAN))
    with suppress(OSError):
        _write_all(file, bob.encoded("new 1"))
    bob.pause("written")
    with suppress(OSError):
        os.close(file)


@way(WEBDAV)
def webdav_put(bob):
    records = ("new, large", "new 2")
    with bob.doing(Put(PLAN, records)):
        bob.webdav("PUT", PLAN, bob.encoded(*records))


@way(WEBDAV)
def webdav_edit(bob):
    """Read the file, and put it back changed unless someone else has changed it."""
    with bob.doing(Edit(PLAN, NEW[:1])):
        read, new = bob.webdav("GET", PLAN), bob.encoded(NEW[0])
        bob.webdav("PUT", PLAN, new + read.body[len(new) :], If_Match=read.headers["ETag"])


@way(WEBDAV)
def page_trash(bob):
    """Delete a file from the page, as it was listed."""
    with bob.doing(MoveFolder(NOTES, in_trash(NOTES))):
        folder, _, name = NOTES.rpartition("/")
        rows = json.loads(bob.webdav("POST", folder, "{}", do="list").body)["rows"]
        seen = next(({"size": row[1], "time": row[2]} for row in rows if row[0] == name), {})
        bob.webdav("POST", NOTES, json.dumps({"seen": seen}), do="trash")


@way(WEBDAV, DRAFT, PLAN)
def webdav_mv_file(bob):
    with bob.doing(Move(DRAFT, PLAN)):
        bob.webdav("MOVE", DRAFT, to=PLAN)


@way(WEBDAV, PLAN, "eng/filed/plan")
def webdav_mv_folder(bob):
    with bob.doing(MoveFolder("eng/docs", "eng/filed")):
        bob.webdav("MOVE", "eng/docs/", to="eng/filed/", Overwrite="F")
