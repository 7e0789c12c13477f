"""A reader who has changed their client, and has every key that they can derive."""

import random
from contextlib import suppress

import pytest

from hackey_vault import IntegrityError
from hackey_vault.folders import moves
from hackey_vault.format import signed
from hackey_vault.format.header import SLOT_OFFSETS, Attributes, Header, Kind
from hackey_vault.format.names import FOLDER_MARKER, MOVE_MARKER
from hackey_vault.format.signed import GROUP, LEAF, NODE
from hackey_vault.vault import paths

from ..support.faults import STORES, Storage, flipped, problems
from ..support.forger import SigningForger
from ..support.inline import run
from ..support.signing import signed_org

DATA = random.Random(0).randbytes(3 * LEAF + 5)
REAL = ("d", "real")


def altered(kim, edit=lambda body: body, path=REAL, epoch=None, **changes):
    attributes, body = kim.take_apart(REAL)
    return kim.plant_signed(path, attributes._replace(**changes), edit(body), epoch=epoch)


def rehashed(body, content):
    """With a tree that suits the content, under the real signature."""
    return content + signed.node_of(content) + body[-96:]


def into_audit(kim):
    attributes, body = kim.take_apart(REAL)
    return SigningForger(kim.org, "kim", "audit").plant_signed(REAL, attributes, body)


def second_slot(kim):
    storage = Storage(kim.org)
    stored = storage[kim.key_of(REAL)]
    header = Header.open(kim.keys, stored)
    slot = header.seal_slot(1, ("d", "new"), header.slots[0][1])
    key, at = kim.key_of(("d", "new")), SLOT_OFFSETS[1]
    storage[key] = stored[:at] + slot + stored[at + len(slot) :]
    return key


def moved_as_stored(kim):
    storage, key = Storage(kim.org), kim.key_of(("d", "new"))
    storage[key] = storage[kim.key_of(REAL)]
    return key


NEW, LINK = ("d", "new"), Attributes(Kind.SYMLINK, 0o777)
FORGERIES = {
    "unsigned": ("eng/d/new", lambda kim: kim.plant(NEW)),
    "unsigned, as from before the signing": ("eng/d/new", lambda kim: kim.plant(NEW, epoch=1)),
    "unsigned, as of a lost epoch": ("eng/d/new", lambda kim: kim.plant(NEW, epoch=0)),
    "signed by the reader": ("eng/d/new", lambda kim: kim.plant_signed(NEW, Attributes())),
    "one chunk altered": ("eng/d/real", lambda kim: altered(kim, lambda b: flipped(b, LEAF))),
    "altered and hashed again": (
        "eng/d/real",
        lambda kim: altered(kim, lambda b: rehashed(b, flipped(DATA, LEAF))),
    ),
    "cut": ("eng/d/real", lambda kim: altered(kim, lambda b: b[:LEAF])),
    "cut and hashed again": (
        "eng/d/real",
        lambda kim: altered(kim, lambda b: rehashed(b, DATA[:LEAF])),
    ),
    "cut to nothing": ("eng/d/real", lambda kim: altered(kim, lambda b: b[-96:])),
    "stripped": ("eng/d/real", lambda kim: kim.plant(REAL, DATA)),
    "another path": ("eng/d/new", lambda kim: altered(kim, path=NEW)),
    "another path, as stored": ("eng/d/new", moved_as_stored),
    "a second path": ("eng/d/new", second_slot),
    "another class": ("audit/d/real", into_audit),
    "mode": ("eng/d/real", lambda kim: altered(kim, mode=0o4755)),
    "time": ("eng/d/real", lambda kim: altered(kim, mtime_ns=5)),
    "kind": ("eng/d/real", lambda kim: altered(kim, kind=Kind.SYMLINK)),
    "symlink": ("eng/d/new", lambda kim: kim.plant(NEW, b"/etc", attributes=LINK)),
    "signed symlink": ("eng/d/new", lambda kim: kim.plant_signed(NEW, LINK, content=b"/etc")),
}


@pytest.fixture(params=STORES)
def org(tmp_path, request):
    org = signed_org(tmp_path, request.param)
    org.fs("bob").pipe_file("eng/d/real", DATA)
    return org


def try_to_launder(org, path):
    """All that an honest writer or admin might do to it, short of `adopt`."""
    fs, folder = org.fs(), path.rpartition("/")[0]
    org.change().rotate().commit()
    fs.reencrypt()
    for step in (
        lambda: fs.check(repair=True),
        lambda: fs.mv(path, "eng/renamed"),
        lambda: fs.mv(path, "board/moved"),
        lambda: fs.cp_file(path, "eng/copied"),
        lambda: fs.chmod(path, 0o600),
        lambda: fs.utime(path, 7),
        lambda: fs.open(path, "ab").close(),
        lambda: fs.trash(path),
        lambda: fs.copy(folder, "eng/folder", recursive=True),
        org.authority.retire,
        lambda: fs.check(repair=True),
    ):
        with suppress(IntegrityError):
            step()


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_is_refused_and_never_signed_anew(org, name, tmp_path):
    path, forge = FORGERIES[name]
    key, storage = forge(SigningForger(org, "kim", "eng")), Storage(org)
    forged = storage[key]
    for person in ("kim", "bob", "root"):
        fs = org.fs(person)
        reads = [fs.cat_file, lambda p: fs.get_file(p, tmp_path / "out")]  # noqa: B023
        reads += [lambda p: fs.cat_file(p, LEAF, LEAF + 1)]  # noqa: B023
        for read in reads + [fs.lstat, fs.readlink] * (name != "one chunk altered"):
            with pytest.raises(IntegrityError):
                read(path)
    assert not (tmp_path / "out").exists()
    run(org, "bob", "stat", path, code=4)
    assert [found for _, found in problems(org.fs())] == [path]

    try_to_launder(org, path)
    assert storage[key] == forged
    fs = org.fs()
    others = set(fs.find("")) | set(fs.find("eng/.hackey-trash"))
    assert others - {path} <= {"eng/d/real", "eng/folder/real"}
    assert all(fs.cat_file(other) == DATA for other in others - {path})


def test_the_forgers_tools_do_make_valid_files(org):
    """Or the tests above would pass for the wrong reason."""
    altered(SigningForger(org, "kim", "eng"))
    SigningForger(org, "bob", "eng").plant_signed(NEW, Attributes(), content=b"bob's")
    assert org.fs("kim").cat(["eng/d/real", "eng/d/new"]) == {
        "eng/d/real": DATA,
        "eng/d/new": b"bob's",
    }


@pytest.mark.parametrize("name", ["unsigned", "one chunk altered", "another path, as stored"])
def test_adopt_alone_signs_one(org, name):
    path, forge = FORGERIES[name]
    forge(SigningForger(org, "kim", "eng"))
    (adopted,) = org.authority.adopt(path)
    assert org.fs("kim").cat_file(adopted) and problems(org.fs()) == []
    assert "signer  (the authority)" in run(org, "kim", "stat", adopted).out


@pytest.mark.parametrize("signs", [False, True])
def test_planted_markers_and_notes_count_for_nothing(org, signs):
    kim = SigningForger(org, "kim", "eng")
    for name, attributes, content in (
        (FOLDER_MARKER, Attributes(Kind.FOLDER, 0o4777), b""),
        (MOVE_MARKER, Attributes(Kind.MOVE), b"eng/elsewhere"),
    ):
        if signs:
            kim.plant_signed(("d", name), attributes, content=content)
        else:
            kim.plant(("d", name), content, attributes=attributes)
    fs = org.fs()
    assert fs.lstat("eng/d").mode == 0o755
    assert moves.unfinished_move(paths.for_reading(fs._vault, "eng/d")) is None
    assert problems(fs, repair=True) == [("unsigned", "eng/d")] * 2
    with pytest.raises(IntegrityError):
        fs.mv("eng/d", "eng/e", recursive=True)
    assert fs.lstat("eng/e").mode == 0o755 and not fs.exists("eng/elsewhere")


def test_a_real_note_that_is_put_back_moves_nothing(org):
    SigningForger(org, "bob", "eng").plant_signed(
        ("d", MOVE_MARKER), Attributes(Kind.MOVE), content=b"eng/published"
    )
    assert problems(org.fs(), repair=True) == [("interrupted-move", "eng/d")]
    assert org.fs().find("eng") == ["eng/d/real"]


@pytest.mark.parametrize("at", [5, GROUP + 5, GROUP + NODE + 5])
def test_no_byte_of_a_large_file_comes_out_unchecked(org, at):
    """Whether a leaf, its node, or the leaf together with its node was altered."""
    data = DATA * (GROUP // len(DATA) + 2)
    org.fs("bob").pipe_file("eng/d/real", data)
    kim = SigningForger(org, "kim", "eng")

    def edit(body):
        body = flipped(body, at)
        return (
            body if at > 5 else body[:GROUP] + signed.node_of(body[:GROUP]) + body[GROUP + NODE :]
        )

    altered(kim, edit)
    bad, good = (GROUP, 0) if at > GROUP + NODE else (0, GROUP)
    fs = org.fs("bob")
    assert fs.cat_file("eng/d/real", good, good + 9) == data[good : good + 9]
    for start, end in ((bad, bad + 9), (GROUP - 9, GROUP + 9), (None, None)):
        with pytest.raises(IntegrityError):
            fs.cat_file("eng/d/real", start, end)
