"""SMB, WebDAV, Azure and Cloud Storage: their locations, their requests, and what goes wrong."""

import errno
import os
import re
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple

import fsspec
import pytest

from hackey_vault import FileChanged, UsageError, VaultError
from hackey_vault.stores import connect as connecting
from hackey_vault.stores.backend import Terms
from hackey_vault.stores.connect import connect

from ..support.contract import LARGE, get, put, staged, winners
from ..support.s3_wire import HANG_UP, wire_to
from ..support.servers import ACCOUNT_KEY, PASSWORD, USER, azure_options, free_ports

WEB = ["webdav", "azurite", "gcs"]
ADDRESS = re.compile(r"127\.0\.0\.1:\d+")


@pytest.fixture(autouse=True)
def _short_pauses(monkeypatch):
    monkeypatch.setattr("hackey_vault.stores.web._FIRST_PAUSE", 0.002)


def moved(place, port):
    """The same place, at another port."""

    def swap(value):
        return ADDRESS.sub(f"127.0.0.1:{port}", value) if isinstance(value, str) else value

    options = {name: swap(value) for name, value in place.options.items()}
    return place._replace(url=swap(place.url), options=options)


class Wired(NamedTuple):
    place: object
    store: object
    wire: object


@pytest.fixture
def wired(request):
    place = request.getfixturevalue(request.param)
    with wire_to(f"http://{ADDRESS.search(str(place.options))[0]}") as wire:
        place = moved(place, wire.server_port)
        store = connect(place.url, place.options, create=True)
        put(store, "classes/old", b"old")
        wire.reset()
        yield Wired(place, store, wire)


def on(*names):
    return pytest.mark.parametrize("wired", names, indirect=True)


def explained(call, kind, words):
    with pytest.raises(kind, match=words) as caught:
        call()
    assert type(caught.value).__module__.partition(".")[0] in ("builtins", "hackey_vault")
    assert PASSWORD not in str(caught.value) and ACCOUNT_KEY not in str(caught.value)


def first_use(url, options):
    return lambda: connect(url, options).entries("manifests")


@pytest.mark.parametrize("name", ["samba", *WEB])
def test_a_server_that_is_not_there(request, name):
    place = moved(request.getfixturevalue(name), *free_ports(1))
    explained(first_use(place.url, place.options), VaultError, r"cannot reach .*127\.0\.0\.1")


def test_wrong_credentials(samba, webdav, azurite, azurite_server):
    for url, options in (
        (samba.url, {"password": "wrong"}),
        (webdav.url, {**webdav.options, "auth": (USER, "wrong")}),
        (azurite.url, azure_options(azurite_server, key="d3Jvbmc=")),
        (azurite.url, azure_options(azurite_server, key="not base64")),
    ):
        explained(first_use(url, options), VaultError, "refused the")


@pytest.mark.parametrize("name", ["samba", "azurite", "gcs"])
def test_a_missing_share_or_bucket_is_not_an_empty_one(request, name):
    place = request.getfixturevalue(name)
    url = re.sub("/(share|vaults)/", "/absent/", place.url)
    explained(first_use(url, place.options), VaultError, "absent.*check its name")


@pytest.mark.parametrize(
    ("url", "extra"),
    [("smb://host/a", "smb"), ("webdav://a", "webdav"), ("az://a", "azure"), ("gs://a", "gcs")],
)
def test_a_missing_extra_is_named(monkeypatch, url, extra):
    monkeypatch.setattr(connecting, "find_spec", lambda _: None)
    explained(first_use(url, {}), VaultError, rf"\.\[{extra}\]")


def test_urls_that_cannot_be_right(samba, webdav, gcs):
    for url, options in (
        (f"smb://me:{PASSWORD}@127.0.0.1", {}),
        (f"smb://me:{PASSWORD}@127.0.0.1:port/share", {}),
        ("webdav://a", {"base_url": "nowhere"}),
        (f"gs://me:{PASSWORD}@vaults/a", gcs.options),
    ):
        explained(first_use(url, options), UsageError, "vault is")


@on(*WEB)
@pytest.mark.parametrize("status", [200, 403, 500])
def test_a_web_page_in_place_of_an_answer(wired, status):
    page = b"<html><body>Please log in<br></body></html>"
    headers = [("Content-Type", "text/html"), ("Content-Length", len(page))]
    wired.wire.meddle = lambda _: (status, headers, page)
    for call in (wired.store.list, wired.store.stat, wired.store.open):
        explained(lambda call=call: call("classes"), OSError, "answer|credentials")
    explained(lambda: put(wired.store, "classes/new", b"new"), OSError, "answer|credentials")


@on(*WEB)
@pytest.mark.parametrize("condition", ["none", "exclusive", "unchanged"])
def test_a_write_whose_answers_are_lost_lands_once(wired, condition):
    """Each request that changes something is carried out, but its first answer never arrives."""
    store, seen = wired.store, set()

    def lose(request):
        mark = request.method, request.url, request.headers["Overwrite"]
        if request.method in ("PUT", "POST", "MOVE") and mark not in seen:
            seen.add(mark)
            return request.forward() and HANG_UP
        return None

    key = "classes/new" if condition == "exclusive" else "classes/old"
    unchanged = store.open(key) if condition == "unchanged" else None
    wired.wire.meddle = lose
    put(store, key, LARGE, Terms(condition == "exclusive", unchanged))
    assert seen and get(store, key) == LARGE and not store.entries("tmp")


@on("azurite", "gcs")
def test_a_small_file_takes_one_request(wired):
    put(wired.store, "classes/a", b"a")
    assert len(wired.wire.requests) == 1


@pytest.mark.parametrize("name", ["azurite", "gcs"])
def test_a_file_in_parts_is_whole_and_has_one_winner(request, name, monkeypatch):
    monkeypatch.setattr("hackey_vault.stores.blobs.PART_SIZE", 1 << 16)
    place = request.getfixturevalue(name)
    store = connect(place.url, place.options)
    for size in (1 << 17, (1 << 17) + 1):
        put(store, "classes/a", LARGE[:size])
        assert get(store, "classes/a") == LARGE[:size]
    store.looks_first = False
    with store.open("classes/a") as outdated:
        put(store, "classes/a", b"newer")
        with pytest.raises(FileChanged):
            put(store, "classes/a", LARGE, Terms(unchanged=outdated))
    won = winners(lambda: store, "classes/b", lambda _: Terms(exclusive=True))
    assert won == [get(store, "classes/b")] and not store.entries("tmp")


@on("webdav")
def test_webdav_takes_no_redirect_for_a_move(wired):
    elsewhere = 302, [("Location", "/"), ("Content-Length", 0)], b""
    wired.wire.meddle = lambda request: elsewhere if request.method == "MOVE" else None
    explained(lambda: put(wired.store, "classes/new", b"new"), OSError, "302")


@on("webdav")
def test_webdav_never_deletes_more_than_it_was_asked_to(wired):
    store = wired.store
    put(store, "classes/d/a", b"a")
    for call in (lambda: store.delete("classes/d"), lambda: put(store, "classes/d", b"d")):
        explained(call, IsADirectoryError, "directory")

    sink = staged(store, "classes/old", b"new")
    sink.close()
    store.delete_many([f"tmp/{item.name}" for item in store.list("tmp")])
    explained(sink.commit, FileNotFoundError, "No such file")
    assert get(store, "classes/old") == b"old"

    store.delete("classes/d/a")
    wired.wire.once("MOVE", lambda _: put(store, "classes/d/late", b"late"))
    explained(lambda: store.remove_dir("classes/d"), OSError, "not empty")
    assert get(store, "classes/d/late") == b"late"


@on("webdav")
def test_webdav_sends_nothing_of_an_aborted_file(wired):
    staged(wired.store, "classes/a", LARGE).abort()
    assert "PUT" not in wired.wire.take()


def test_ways_to_give_a_password(webdav, samba):
    base = webdav.options["base_url"]
    for url, options in (
        (webdav.url, {"base_url": base.replace("://", f"://{USER}:{PASSWORD}@")}),
        (webdav.url, {"base_url": base, "auth": f"{USER}:{PASSWORD}"}),
        (samba.url.replace("@", f":{PASSWORD.replace('-', '%2D')}@"), {}),
    ):
        store = connect(url, options, create=True)
        put(store, "classes/a", b"a")
        assert PASSWORD not in store.location


@pytest.mark.parametrize("name", ["samba", *WEB])
def test_a_chained_url(request, name, tmp_path):
    place = request.getfixturevalue(name)
    org = place.org(tmp_path).with_story()
    options = {"key_file": org.key_file("bob"), place.url.partition(":")[0]: place.options}
    with fsspec.open(f"hackey://eng/a::{place.url}", "wb", **options) as file:
        file.write(b"chained")
    assert org.fs("alice").cat_file("eng/a") == b"chained"


def test_a_share_that_is_read_only(samba):
    put(connect(samba.url, samba.options, create=True), "classes/a", b"a")
    store = connect(samba.url.replace("/share/", "/readonly/"), samba.options)
    explained(lambda: put(store, "classes/a", b"b"), PermissionError, "denied")
    assert get(store, "classes/a") == b"a"


def test_a_share_replaces_a_file_that_others_keep_reading(samba):
    writer, reader = (connect(samba.url, samba.options, create=True) for _ in range(2))
    put(writer, "classes/a", b"0")
    is_over = threading.Event()

    def read():
        seen = set()
        while not is_over.wait(0.01):
            seen.add(get(reader, "classes/a"))
        return seen

    with ThreadPoolExecutor(1) as pool, ExitStack() as stack:
        stack.callback(is_over.set)
        reading = pool.submit(read)
        for number in range(1, 6):
            put(writer, "classes/a", b"%d" % number)
    assert reading.result() <= {b"%d" % number for number in range(6)}
    assert get(reader, "classes/a") == b"5"


def test_a_file_opened_before_a_fork_does_not_share_its_connection(webdav, monkeypatch):
    store = connect(webdav.url, webdav.options, create=True)
    put(store, "classes/a", LARGE)
    with store.open("classes/a") as source, monkeypatch.context() as patch:
        patch.setattr(os, "getpid", lambda: 1)
        with pytest.raises(OSError, match="open it again") as caught:
            source.read(0, source.size)
    assert caught.value.errno == errno.ESTALE


def test_a_location_names_the_server(webdav, azurite, azurite_server, gcs):
    for one, other in (
        (webdav, moved(webdav, 9)),
        (gcs, moved(gcs, 9)),
        (azurite, azurite._replace(options=azure_options(azurite_server, "second"))),
    ):
        stores = [connect(place.url, place.options) for place in (one, other)]
        assert stores[0].location != stores[1].location
        assert stores[0].former_location == stores[1].former_location is not None
    url = f"dir://a::{webdav.url}"
    chained = {
        connect(url, {"webdav": each.options}).location for each in (webdav, moved(webdav, 9))
    }
    assert len(chained) == 2
