"""Signed files read and write as others do."""

import json
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hackey_vault import IntegrityError
from hackey_vault.format.offsets import FIRST_CHUNK, STORED_CHUNK
from hackey_vault.format.signed import GROUP, LEAF, body_size_of, content_size_of

from ..support import Org, second_reader
from ..support.faults import STORES, Storage, flipped, problems
from ..support.inline import run
from ..support.signing import signed_org

DATA = random.Random(0).randbytes(2 * GROUP + 3 * LEAF + 5)
SIZES = [0, 1, LEAF - 128, LEAF, LEAF + 1, (3 << 20) + 7, GROUP - 1, GROUP, GROUP + 1, len(DATA)]


@pytest.fixture(scope="module", params=STORES)
def org(tmp_path_factory, request):
    org = signed_org(tmp_path_factory.mktemp("signed"), request.param)
    org.fs("bob").pipe_file("eng/large", DATA)
    return org


@settings(derandomize=True, database=None)
@given(st.integers(0, 1 << 20), st.sampled_from([LEAF, GROUP]), st.integers(-2, 2))
def test_the_content_size_follows_from_the_stored_one(count, unit, offset):
    size = max(count * unit + offset, 0)
    assert content_size_of(body_size_of(size)) == size


@pytest.mark.parametrize("size", SIZES)
def test_each_way_of_writing_and_reading(org, size, tmp_path):
    data, writer, reader = DATA[:size], org.fs("bob"), org.fs("kim")
    writer.pipe_file("audit/whole", data)
    with writer.open("audit/streamed", "wb") as file:
        for at in range(0, size, 700_001):
            file.write(data[at : at + 700_001])
    assert reader.cat_file("audit/whole") == data
    reader.get_file("audit/streamed", tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == data
    assert {info["size"] for info in reader.ls("audit", detail=True)} == {size}
    assert reader.info("audit/whole")["size"] == reader.lstat("audit/streamed").size == size
    if "://" not in org.vault and size != len(DATA):
        seed = second_reader.read_seed(org.key_file("dave"))
        found = second_reader.read_vault(org.vault, org.fingerprint, seed)
        assert found == dict.fromkeys(("audit/whole", "audit/streamed"), ("file", 0o644, data))


def test_ranges(org):
    edges = [0, LEAF, GROUP - LEAF, GROUP, GROUP + LEAF, 2 * GROUP, len(DATA)]
    points = sorted({max(edge + step, 0) for edge in edges for step in (-1, 0, 1)})
    rng, fs = random.Random(1), org.fs("kim")
    with fs.open("eng/large") as file:
        for index, start in enumerate(points):
            for end in {*points[index : index + 4], rng.choice(points[index:])}:
                assert fs.cat_file("eng/large", start, end) == DATA[start:end]
                assert file.read_at(start, end - start) == DATA[start:end]
    assert fs.cat_file("eng/large", -5) == DATA[-5:]


def test_changing_a_name_or_attribute_signs_anew(org):
    bob, alice = org.fs("bob"), org.fs("alice")

    def stat(path):
        return json.loads(run(org, "kim", "stat", path, "--json").out)

    bob.pipe({"eng/d/a": b"a", "eng/d/e/b": b"b"})
    bob.symlink("a", "eng/d/link")
    bob.utime("eng/d/a", 10**18)
    bob.chmod("eng/d", 0o700)
    assert stat("eng/d/a") == {
        "path": "eng/d/a", "type": "file", "size": 1, "mode": 0o644, "epoch": 3, "signer": "bob",
        "time": "2001-09-09T01:46:40+00:00", "mtime": 1e9, "stored": Storage(org).key("eng/d/a"),
    }  # fmt: skip
    alice.mv("eng/d", "eng/renamed", recursive=True)
    assert {stat(f"eng/renamed{p}")["signer"] for p in ("", "/a", "/link", "/e/b")} == {"alice"}
    bob.chmod("eng/renamed/a", 0o600)
    with bob.open("eng/renamed/e/b", "ab") as file:
        file.write(b"+")
    assert org.fs("kim").lstat("eng/renamed/a") == ("file", 1, 0o600, 10**18)
    assert (bob.lstat("eng/renamed").mode, bob.readlink("eng/renamed/link")) == (0o700, "a")
    assert "signer  bob" in run(org, "kim", "stat", "eng/renamed/e/b").out
    alice.mv("eng/renamed/e/b", "board/b")
    assert alice.cat_file("board/b") == b"b+" and problems(alice) == []
    assert "signer  none" in run(org, "alice", "stat", "board/b").out


def test_storage_does_not_learn_who_wrote_a_file(org):
    key = org.fs("bob")._vault.identity.verifying_key
    assert key not in Storage(org)[Storage(org).key("eng/large")]


def test_salvage_saves_only_what_was_signed_unless_vouched_for(tmp_path):
    org, data = signed_org(tmp_path), DATA[: 5 * LEAF + 9]
    org.fs("bob").pipe_file("eng/f", data)
    stored = org.stored("eng/f")
    intact = stored.read_bytes()
    stored.write_bytes(flipped(intact, FIRST_CHUNK + 2 * STORED_CHUNK))
    run(org, "kim", "salvage", "eng/f", tmp_path / "a", code=4)
    assert (tmp_path / "a").read_bytes() == data[: 2 * LEAF] + bytes(LEAF) + data[3 * LEAF :]
    stored.write_bytes(flipped(intact, -1))
    with pytest.raises(IntegrityError):
        org.fs("kim").cat_file("eng/f", 0, 1)
    assert "--vouch" in run(org, "kim", "salvage", "eng/f", tmp_path / "b", code=4).err
    run(org, "kim", "salvage", "eng/f", tmp_path / "b", "--vouch", code=4)
    assert (tmp_path / "b").read_bytes() == data[: 5 * LEAF]


def test_an_unsigned_class_keeps_its_bytes(tmp_path):
    plain, mixed = Org(tmp_path).with_story(), signed_org(tmp_path / "mixed")
    for each in (plain, mixed):
        each.fs().pipe_file("board/f", DATA[:LEAF])
    assert plain.stored("board/f").stat().st_size == mixed.stored("board/f").stat().st_size
