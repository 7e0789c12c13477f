"""The ranged reader against the library's own Cobblestone, and the file objects built on it."""

import io
import os
import pickle
import random
import subprocess
import sys

import pytest
from cryptography.cobblestone import Cobblestone256Decryptor, Cobblestone256Encryptor

from hackey_vault import IntegrityError
from hackey_vault.folders.body import BLOCK_SIZE, BodyReader
from hackey_vault.format import offsets
from hackey_vault.format.body import CONTEXT
from hackey_vault.format.header import HEADER_SIZE
from hackey_vault.stores.memory import MemorySource

from ..support import HACKEY, require

CHUNK = offsets.PLAIN_CHUNK
EDGES = [0, CHUNK, 2 * CHUNK, BLOCK_SIZE, BLOCK_SIZE + CHUNK, 3 * BLOCK_SIZE]
SIZES = [edge + step for edge in EDGES for step in (-16, -1, 0, 1, 16) if edge + step >= 0]


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("size", SIZES)
def test_reads_what_the_library_wrote(size, remote):
    rng = random.Random(size)
    key, plain = rng.randbytes(32), rng.randbytes(size)
    encryptor = Cobblestone256Encryptor(key, CONTEXT)
    stored = bytes(HEADER_SIZE) + encryptor.update(plain) + encryptor.finalize()
    assert offsets.is_possible(len(stored)) and offsets.plain_size_of(len(stored)) == size
    reader = BodyReader(MemorySource(stored, 0), key, remote)
    assert b"".join(map(bytes, reader.blocks())) == plain
    points = [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, max(size - 1, 0), size, size + 1]
    for start in points:
        for end in points:
            assert reader.read(start, end) == plain[start:end]


def test_the_library_reads_what_we_wrote(org):
    fs = org.fs("bob")
    for size in SIZES:
        plain = random.Random(size).randbytes(size)
        with fs.open("eng/a", "wb") as file:
            for start in range(0, size, 100_003):
                file.write(plain[start : start + 100_003])
        with fs._vault.folder("eng").open(("a",)) as file:
            decryptor = Cobblestone256Decryptor(file.header.file_key, CONTEXT)
        body = org.stored("eng/a").read_bytes()[HEADER_SIZE:]
        assert decryptor.update(body) + decryptor.finalize() == plain
        assert fs.size("eng/a") == size


@pytest.mark.parametrize("seed", range(12))
def test_the_library_reads_a_file_however_it_was_cut_into_writes(org, tmp_path, seed):
    """Sizes lie around the edges of chunks and blocks, and past where a thread joins in."""
    rng, fs = random.Random(seed), org.fs("bob")
    edge = rng.randrange(7) * BLOCK_SIZE + rng.randrange(3) * CHUNK
    plain = rng.randbytes(max(edge + rng.choice([-1, 0, 1, rng.randrange(CHUNK)]), 0))
    with fs.open("eng/written", "wb") as file, io.BytesIO(plain) as rest:
        reused = bytearray(3 * BLOCK_SIZE)
        steps = [1, CHUNK - 1, CHUNK, BLOCK_SIZE - 1, BLOCK_SIZE, BLOCK_SIZE + 1, len(reused)]
        while size := rest.readinto(memoryview(reused)[: rng.choice(steps)]):
            file.write(memoryview(reused)[:size])
    (tmp_path / "source").write_bytes(plain)
    fs.put_file(tmp_path / "source", "eng/put")
    for name in ("written", "put"):
        with fs._vault.folder("eng").open((name,)) as file:
            decryptor = Cobblestone256Decryptor(file.header.file_key, CONTEXT)
        body = org.stored(f"eng/{name}").read_bytes()[HEADER_SIZE:]
        assert decryptor.update(body) + decryptor.finalize() == plain


@pytest.mark.parametrize("seed", range(4))
def test_a_reader_behaves_like_a_plain_file(org, seed):
    rng, fs = random.Random(seed), org.fs("bob")
    size = [0, 3 * CHUNK, 70_001, 2 * BLOCK_SIZE + 5][seed]
    plain = rng.randbytes(size).replace(b"\n", b"x", size // 300)
    fs.pipe_file("eng/a", plain)
    with fs.open("eng/a") as ours, io.BytesIO(plain) as model:
        ours._file.remote = bool(seed % 2)  # with and without reading ahead
        for _ in range(400):
            amount = rng.choice([0, 1, 100, CHUNK, 40_000, -1])
            match rng.randrange(5):
                case 0:
                    position = rng.randrange(size + 10)
                    assert ours.seek(position - size, os.SEEK_END) == model.seek(position)
                case 1 | 2:
                    assert ours.read(amount) == model.read(amount)
                case 3:
                    assert ours.readline(amount) == model.readline(amount)
                case 4:
                    one, other = bytearray(abs(amount)), bytearray(abs(amount))
                    assert (ours.readinto(one), one) == (model.readinto(other), other)
            assert ours.tell() == model.tell()
        ours.seek(0), model.seek(0)
        assert ours.readlines() == model.readlines()
    with pytest.raises(ValueError, match="closed"):
        ours.read()


def test_a_small_read_decrypts_at_most_two_chunks(org, monkeypatch):
    fs, rng, opened = org.fs("bob"), random.Random(1), []
    fs.pipe_file("eng/a", bytes(200 * CHUNK))
    real = BodyReader._open
    monkeypatch.setattr(BodyReader, "_open", lambda *args: opened.append(args[1]) or real(*args))
    counts = set()
    with fs.open("eng/a") as file:
        for _ in range(200):
            opened.clear()
            file.seek(rng.randrange(200 * CHUNK - 4096))
            assert file.read(4096) == bytes(4096)
            counts.add(len(opened))
    assert max(counts) == 2


def test_the_end_is_authenticated_however_it_is_reached(org):
    fs = org.fs("bob")
    fs.pipe_file("eng/a", bytes(3 * CHUNK))
    os.truncate(org.stored("eng/a"), offsets.stored_offset_of(2) + 16)  # as if of two chunks
    assert fs.cat_file("eng/a", 0, 10) == bytes(10)
    for reach in (
        lambda file: file.seek(0, os.SEEK_END),
        lambda file: file.size,
        lambda file: file.read(),
        lambda file: (file.seek(9 * CHUNK), file.read(1)),
        lambda file: file.readlines(),
        lambda _: fs.cat_file("eng/a", -2 * CHUNK, 5),
    ):
        with fs.open("eng/a") as file, pytest.raises(IntegrityError, match="eng/a"):
            reach(file)


def test_an_open_reader_keeps_its_version_and_pickles_as_a_reference(org):
    fs = org.fs("bob")
    fs.pipe_file("eng/a", b"old " * CHUNK)
    with fs.open("eng/a") as file:
        file.read(4)
        pickled = pickle.dumps(file)
        fs.pipe_file("eng/a", b"new " * CHUNK)
        assert file.read() == b"old " * (CHUNK - 1)
    assert b"old" not in pickled and pickle.loads(pickled).tell() == 4


def test_no_file_object_gives_out_a_descriptor(org):
    fs = org.fs("bob")
    for mode in ("wb", "rb", "w", "r"):
        with fs.open("eng/a", mode) as file, pytest.raises(io.UnsupportedOperation):
            file.fileno()


PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def test_memory_does_not_grow_with_the_file(org, tmp_path):
    require(sys.platform == "linux", "reads Linux's count of peak memory")
    with open(tmp_path / "big", "wb") as big:
        big.truncate(300 << 20)
    for command in (["put", tmp_path / "big", "eng/big"], ["get", "eng/big", os.devnull]):
        measured = [sys.executable, "-c", PEAK, *HACKEY, *command]
        assert int(subprocess.check_output(measured, env={**os.environ, **org.env()})) < 100 << 10
    org.stored("eng/big").unlink()
