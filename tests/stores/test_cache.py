"""A cache chained after the vault: it saves downloads, holds ciphertext, and is never stale."""

import gc
import os
import random

import fsspec
import pytest

from hackey_vault import HackeyFileSystem, IntegrityError
from hackey_vault.errors import FileChanged, UsageError, VaultError
from hackey_vault.format.offsets import STORED_CHUNK
from hackey_vault.stores.connect import connect

from ..support import Org, snapshot
from ..support.contract import get, put
from ..support.s3_wire import (
    module_wire,  # noqa: F401
    org,  # noqa: F401
    wire,  # noqa: F401
)

# ruff: noqa: F811

TEXT = b"".join(b"secret line %07d\n" % number for number in range(30_000))


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


def cached(org, cache, person="bob"):
    options = {"simplecache": {"cache_storage": str(cache)}, "s3": org.target_options or {}}
    url = org.vault if "://" in org.vault else f"file://{org.vault}"
    return HackeyFileSystem(
        f"simplecache::{url}",
        key_file=org.key_file(person),
        target_options=options,
        skip_instance_cache=True,
    )


def blocks(cache):
    return sorted(path for path in cache.rglob("*") if path.is_file())


@pytest.mark.parametrize("kind", ["simplecache", "filecache", "blockcache"])
def test_a_second_read_fetches_only_the_start_and_a_new_version_is_seen(org, wire, cache, kind):
    def read():
        wire.reset()
        HackeyFileSystem.clear_instance_cache()
        options = {kind: {"cache_storage": str(cache)}, "s3": org.target_options}
        url = f"hackey://eng/secret::{kind}::{org.vault}"
        with fsspec.open(url, key_file=org.key_file("bob"), **options) as file:
            return file.read()

    def downloaded():
        return sum(request.received for request in wire.requests if "/classes/" in request.url)

    writer = org.fs("alice")
    writer.pipe_file("eng/secret", TEXT)
    assert read() == TEXT and downloaded() > len(TEXT)
    assert read() == TEXT and downloaded() < 2 * STORED_CHUNK
    held = snapshot(cache)
    assert "secret" not in repr(held.keys())
    assert not any(b"secret" in (content or b"") for content in held.values())
    writer.pipe_file("eng/secret", TEXT.upper())
    assert read() == TEXT.upper()
    assert len(snapshot(cache)) == len(held)


def test_listings_writes_and_manifests_go_to_the_store(org, cache):
    fs, other = cached(org, cache), org.fs("alice")
    fs.pipe_file("eng/a", TEXT)
    assert other.cat_file("eng/a") == TEXT and fs.ls("eng") == ["eng/a"] and blocks(cache) == []
    with fs.open("eng/a", "ab") as file:
        file.write(b"more")
    fs.mv("eng/a", "eng/b")
    assert blocks(cache) == [] and fs.cat_file("eng/b") == TEXT + b"more"
    with fs.open("eng/b") as file:
        other.mv("eng/b", "eng/c")
        assert file.read() == TEXT + b"more"
    assert fs.ls("eng") == ["eng/c"]
    with pytest.raises(FileNotFoundError):
        fs.cat_file("eng/b")
    with fs.open("eng/c") as file:
        other.pipe_file("eng/c", TEXT)
        with pytest.raises(FileChanged):
            file.read()
    assert fs._vault.backend.location == other._vault.backend.location
    org.change().remove_member("bob").commit()
    with pytest.raises(PermissionError):
        cached(org, cache).cat_file("eng/c")


def test_any_range_is_right_whatever_the_cache_has_lost(tmp_path, cache):
    org = Org(tmp_path).with_story()
    fs, chance = cached(org, cache), random.Random(5)
    fs.pipe_file("eng/a", TEXT)
    for _ in range(150):
        start = chance.choice([0, chance.randrange(len(TEXT))])
        end = start + chance.randrange(300_000)
        assert fs.cat_file("eng/a", start, end) == TEXT[start:end]
        for block in chance.sample(blocks(cache), 1):
            whole = block.read_bytes()
            block.write_bytes(chance.choice([whole[:-1], bytes(len(whole)), whole]))
    fs.rm("eng/a")
    assert blocks(cache) == []


def test_a_damaged_file_is_refused_and_its_restored_copy_read(tmp_path, cache):
    org = Org(tmp_path).with_story()
    fs = cached(org, cache)
    fs.pipe_file("eng/a", TEXT)
    stored = org.stored("eng/a")
    whole = stored.read_bytes()
    stored.write_bytes(whole[:-50] + bytes(50))
    os.utime(stored, (1, 1))
    with pytest.raises(IntegrityError):
        fs.cat_file("eng/a")
    stored.write_bytes(whole)
    assert fs.cat_file("eng/a") == TEXT


def test_a_local_store_in_a_chain_and_a_cache_with_no_folder_named(tmp_path):
    org = Org(tmp_path).with_story()
    org.fs().pipe_file("eng/a", TEXT)
    with fsspec.open(f"hackey://eng/a::filecache::{org.vault}", key_file=org.key_file("bob")) as f:
        assert f.read() == TEXT
    backend = connect(f"simplecache::{org.vault}", {})
    directory = backend._directory
    assert backend.location == org.vault and os.path.isdir(directory)
    del backend
    gc.collect()
    assert not os.path.exists(directory)


def test_a_cache_that_cannot_work_is_refused(tmp_path):
    with pytest.raises(UsageError, match="needs a store after it"):
        connect("simplecache://vault", {})
    with pytest.raises(UsageError, match="must come first"):
        connect("dir://vault::simplecache::memory://store", {})
    (tmp_path / "file").touch()
    with pytest.raises(VaultError, match="cannot keep a cache"):
        connect("simplecache::memory://store", {"cache_storage": str(tmp_path / "file")})


@pytest.mark.parametrize("key", ["manifests/1", "charters/1", "charters/manifests/1-1"])
def test_only_files_are_cached(tmp_path, cache, key):
    store = connect(f"simplecache::{tmp_path}/store", {"cache_storage": str(cache)}, create=True)
    put(store, key, TEXT)
    assert get(store, key) == TEXT and not blocks(cache)
    put(store, "classes/a", TEXT)
    assert get(store, "classes/a") == TEXT and blocks(cache)
