"""A working day on the page, in each browser, on a disk and on MinIO, with two people at once."""

import base64
import io
import os
import threading
import time
import zipfile
from contextlib import ExitStack
from datetime import datetime

import pytest
from selenium.webdriver import Keys

from hackey_vault import HackeyFileSystem
from hackey_webdav import methods
from hackey_webdav.receipts import Receipts

from ...support.faults import contents
from ...support.manager import Window, browser, eventually
from ...support.versions import keep
from ...support.webdav import serving

PNG = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNkYPhfDwAChwGA60e6kgAAAABJRU5ErkJggg=="
)
PDF = b"""%PDF-1.4
1 0 obj<</Type/Catalog/Pages 2 0 R>>endobj
2 0 obj<</Type/Pages/Kids[3 0 R]/Count 1>>endobj
3 0 obj<</Type/Page/Parent 2 0 R/MediaBox[0 0 300 100]/Contents 4 0 R
/Resources<</Font<</F<</Type/Font/Subtype/Type1/BaseFont/Helvetica>>>>>>>>endobj
4 0 obj<</Length 39>>stream
BT /F 24 Tf 20 40 Td (The plan) Tj ET
endstream endobj
trailer<</Root 1 0 R>>"""
SCRIPT = "<script>top.ran = 1; fetch('ran', {method: 'PUT', body: 'x'})</script>"
EDGE = "return document.querySelector(arguments[0]).getBoundingClientRect()[arguments[1]]"
on_both_stores = pytest.mark.parametrize(
    "org", [{"chromium": "minio", "firefox": "disk"}], indirect=True, ids=["both stores"]
)
"""A browser cannot tell which store is behind the server, so each of them takes one."""


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def windows(request, tmp_path_factory):
    with browser(request.param, tmp_path_factory.mktemp("downloads")) as driver:
        driver.switch_to.new_window("window")
        driver.set_window_size(1200, 800)
        yield [Window(driver, handle) for handle in driver.window_handles]


@pytest.fixture
def org(request, org, tmp_path):
    stores = getattr(request, "param", None)
    if not stores or stores[request.node.callspec.params["windows"]] == "disk":
        return org
    (tmp_path / "remote").mkdir()
    return request.getfixturevalue("minio").org(tmp_path / "remote").with_story()


@pytest.fixture
def visit(windows, org):
    """Opens a window on the person's own server."""
    free = list(windows)
    with ExitStack() as stack:

        def visit(person="bob", path="eng/"):
            dav, window = stack.enter_context(serving(org, person)), free.pop()
            stack.callback(window.leave)
            return window.open(dav, path)

        yield visit


def local(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return [folder / name for name in files]


@on_both_stores
def test_two_people_replace_one_file(visit, fs, tmp_path):
    fs.pipe_file("eng/budget.txt", b"old")
    bob, alice = visit("bob"), visit("alice")
    bob.upload(*local(tmp_path / "b", {"budget.txt": b"from bob"}))
    alice.upload(*local(tmp_path / "a", {"budget.txt": b"from alice"}))
    alice.shows("dialog", "There now3 bytes", "Yours10 bytes", str(datetime.now().year))
    bob.answer("Replace")
    bob.shows("#uploads h2", "1 file uploaded")
    alice.answer("Replace")
    alice.shows("dialog", "Someone else has just saved", "There now8 bytes")
    alice.answer("Keep both")
    alice.shows("#uploads li", "Uploaded as “budget (2).txt”")
    assert contents(fs) == {"eng/budget.txt": b"from bob", "eng/budget (2).txt": b"from alice"}
    bob.lists("budget (2).txt", "budget.txt")
    bob.shows("#you", "You are bob")
    bob.shows("#people", "Open to alice, bob")


@on_both_stores
def test_deleting_is_conditional_and_can_be_undone(visit, fs):
    fs.pipe({"eng/a": b"old", "eng/d/b": b"b"})
    bob = visit()
    bob.select("a")
    fs.pipe_file("eng/a", b"newer")
    bob.press("Delete")
    bob.shows("#notice", "Someone else changed it")
    bob.select("d")
    bob.press("Delete")
    bob.shows("dialog", "1 file")
    fs.pipe_file("eng/d/c", b"c")
    bob.answer("Delete")
    bob.shows("#notice", "“d”: Someone else changed it")
    everything = {"eng/a": b"newer", "eng/d/b": b"b", "eng/d/c": b"c"}
    assert contents(fs) == everything
    bob.select("a", "d")
    bob.press("Delete")
    bob.answer("Delete")
    bob.lists()
    bob.press("Undo")
    bob.shows("#notice", "Restored 2 items")
    assert contents(fs) == everything

    for content in (b"second", b"third"):
        fs.trash("eng/a")
        fs.pipe_file("eng/a", content)
    bob.press("Trash")
    bob.lists("a", "a")
    bob.select("a")
    bob.press("Restore")
    bob.shows("dialog tr", "There now5 bytesModified ")
    bob.shows("dialog tr", "In the trash5 bytesDeleted ")
    bob.answer("Keep both")
    bob.shows("#notice", "Restored “a” as “a (2)”.")
    bob.select("a")
    bob.press("Delete for good")
    bob.answer("Delete for good")
    bob.shows("#empty", "Nothing from this folder is in the trash")
    assert contents(fs) == everything | {"eng/a": b"third", "eng/a (2)": b"newer"}
    assert not fs.find("eng/.hackey-trash", withdirs=True)[1:]


def test_a_cancelled_replace_says_what_became_of_each_file(visit, fs, tmp_path, monkeypatch):
    names = [f"f{number:02}" for number in range(12)]
    fs.pipe({f"eng/{name}": b"old" for name in names})
    receive, cancel = methods._receive, Receipts.cancel
    cancelled, held = threading.Event(), threading.Semaphore(0)

    def hold():
        held.release()
        cancelled.wait(30)

    def receive_slowly(environ, *rest):
        receive(environ, *rest)
        if environ["PATH_INFO"] == "/eng/f04":  # all sent, but not yet saved
            hold()
            time.sleep(0.3)

    def answer_slowly(start_response, *rest, done=methods.done):
        if len(contents(fs).keys() - old()) > 2:  # saved, but the browser has not heard
            hold()
        return done(start_response, *rest)

    def old():
        return {path for path, content in contents(fs).items() if content == b"old"}

    monkeypatch.setattr(methods, "_receive", receive_slowly)
    monkeypatch.setattr(methods, "done", answer_slowly)
    monkeypatch.setattr(Receipts, "cancel", lambda *given: (cancel(*given), cancelled.set())[0])
    bob = visit()
    bob.upload(*local(tmp_path / "up", dict.fromkeys(names, b"new")))
    bob.find("dialog label", "Do the same for the 11 others").click()
    bob.answer("Replace")
    assert all(held.acquire(timeout=30) for _ in range(3))
    bob.press("Cancel")
    bob.shows("#uploads h2", "Cancelled")
    said = dict(zip(bob.texts("#uploads li bdi"), bob.texts("#uploads li span"), strict=True))
    assert sorted(said) == names and {"Uploaded", "Not started"} <= set(said.values())
    assert old() == {f"eng/{name}" for name in names if said[name] != "Uploaded"}


@on_both_stores
def test_a_folder_is_renamed_during_a_colleagues_upload(visit, fs, tmp_path, monkeypatch):
    fs.pipe_file("eng/plans/a", b"a")
    receive, started, renamed = methods._receive, threading.Event(), threading.Event()
    monkeypatch.setattr(
        methods, "_receive", lambda *a: (receive(*a), started.set(), renamed.wait(30))
    )
    bob, alice = visit("bob", "eng/plans/"), visit("alice")
    bob.upload(*local(tmp_path, {"late": b"late"}))
    assert started.wait(30)
    alice.select("plans")
    alice.press("Rename")
    alice.find("dialog input").send_keys("done", Keys.ENTER)
    alice.shows("#notice", "Renamed")
    renamed.set()
    bob.shows("#uploads li", "may have been renamed")
    bob.shows("#problem", "This is not here")
    bob.press("Up one folder")
    bob.lists("done")
    assert fs.ls("eng") == ["eng/done"] and contents(fs) == {"eng/done/a": b"a"}


@on_both_stores
def test_moving_copying_and_zipping(visit, fs, tmp_path):
    fs.pipe({"eng/a": b"a", "eng/b": b"b", "eng/d/a": b"other"})
    bob = visit()
    local(tmp_path, {"tree/sub/c": b"c"})
    bob.upload_folder(tmp_path / "tree")
    bob.shows("#uploads h2", "1 file uploaded")
    bob.press("Close")
    bob.select("a", "tree")
    bob.press("Download")
    with zipfile.ZipFile(io.BytesIO(bob.downloaded("eng.zip"))) as archive:
        assert archive.namelist() == ["a", "tree/", "tree/sub/", "tree/sub/c"]
        assert archive.read("tree/sub/c") == b"c"
    bob.press("Copy")
    for label in ("Up one folder", "audit", "Copy here"):
        bob.answer(label)
    bob.shows("#notice", "Copied 2 items to “audit”")
    bob.select("a", "b")
    bob.press("Move")
    for label in ("d", "Move here"):
        bob.answer(label)
    bob.shows("dialog", "Replace “a”?")
    assert not bob.texts("dialog label")  # no other has a clash
    bob.answer("Replace")
    bob.lists("d", "tree")
    # No driver starts a native drag in both browsers, so these are the events of one.
    drag = """const dataTransfer = new DataTransfer(), cancelable = true, [from, to] = arguments;
        for (const [type, at] of [["dragstart", from], ["dragover", to], ["drop", to]])
            at.dispatchEvent(new DragEvent(type, {dataTransfer, bubbles: true, cancelable}))"""
    bob.run(drag, bob.row("tree"), bob.row("d"))
    bob.lists("d")
    moved = {"eng/d/a": b"a", "eng/d/b": b"b", "eng/d/tree/sub/c": b"c"}
    assert contents(fs) == moved | {"audit/a": b"a", "audit/tree/sub/c": b"c"}

    bob.open(bob.dav, "eng/d/").select("a", "b", "tree")
    bob.press("Copy")
    bob.answer("Up one folder")
    bob.find("dialog button", "d")
    for label in ("Up one folder", "audit", "Copy here"):
        bob.answer(label)
    bob.find("dialog label", "Do the same for the 1 other").click()
    bob.answer("Keep both")
    bob.shows("#notice", "Copied 3 items", "Kept “a” as “a (2)”", "Kept “tree” as “tree (2)”")


@on_both_stores
def test_earlier_versions_and_a_folder_as_it_was(visit, org, fs):
    keep(org)
    org.fs("bob").pipe({"eng/d/plan": b"first", "eng/d/gone": b"gone"})
    time.sleep(1)  # the dialog takes whole seconds
    then = datetime.now().replace(microsecond=0).isoformat()
    fs.pipe({"eng/d/plan": b"the second", "eng/d/new": b"new"})
    fs.rm("eng/d/gone")
    bob = visit("bob", "eng/d/")
    bob.select("plan")
    bob.press("Versions")
    bob.shows("dialog tr:first-child", "(current)alice10 bytes")
    bob.shows("dialog tr:last-child", "bob5 bytes")
    bob.shows("dialog p", "under the name that the file had then", "As it was")
    bob.keys(Keys.ESCAPE)
    eventually(lambda: not bob.run("return document.querySelector('dialog')"))
    bob.shows("#count", "1 selected")
    bob.keys(Keys.ESCAPE)
    bob.shows("#count", "2 items")
    fs.mv("eng/d/plan", "eng/d/final")
    fs.mv("eng/d/final", "eng/d/plan")
    bob.open(bob.dav, "eng/d/").select("plan")
    bob.press("Versions")
    bob.shows("dialog tr:last-child", "bob5 bytes")
    bob.find("dialog tr:last-child button", "Download").click()
    assert bob.downloaded("plan") == b"first"
    bob.press("Versions")
    bob.find("dialog button", "Restore")
    fs.pipe_file("eng/d/plan", b"third")
    bob.answer("Restore")
    bob.shows("#notice", "Someone else changed it")
    bob.select("plan")
    bob.press("Versions")
    bob.find("dialog tr:nth-child(2) button", "Restore").click()
    bob.shows("#notice", "Restored")
    assert fs.cat_file("eng/d/plan") == b"the second"

    if bob.driver.name == "chrome":  # Firefox makes no window so narrow
        phone = {"width": 360, "height": 640, "deviceScaleFactor": 1, "mobile": False}
        bob.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        top = bob.run(EDGE, "#list", "top")
        bob.select("plan")
        shift = bob.run(EDGE, "#list", "top") - top
        bob.driver.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
        bob.keys(Keys.ESCAPE)
        assert shift == 0

    bob.press("As it was")
    bob.run("arguments[0].value = arguments[1]", bob.find("dialog input"), then)
    bob.answer("Show")
    bob.lists("gone", "plan")
    bob.click("gone")
    assert bob.downloaded("gone") == b"gone"
    bob.press("Restore this folder")
    bob.shows("dialog", "2 files will be put back")
    bob.find("dialog label").click()
    bob.answer("Restore")
    bob.find("#upload-files")
    assert contents(fs) == {"eng/d/plan": b"first", "eng/d/gone": b"gone"}


def test_previews_run_nothing(visit, fs):
    svg = f'<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7">{SCRIPT}</svg>'
    files = {"a.png": PNG, "a.svg": svg.encode(), "a.html": SCRIPT.encode(), "a.pdf": PDF}
    files["page.pdf"] = f"<!doctype html>{SCRIPT}".encode()
    fs.pipe({f"eng/{name}": content for name, content in files.items()})
    bob = visit()
    for name, width in (("a.png", 1), ("a.svg", 7)):
        bob.click(name)
        picture = bob.find("dialog img")
        assert eventually(lambda: picture.get_property("naturalWidth")) == width  # noqa: B023
        bob.answer("Close")
    bob.click("a.html")
    bob.shows("dialog pre", SCRIPT)
    bob.answer("Close")
    for name in ("a.pdf", "page.pdf"):
        bob.click(name)
        frame = bob.find("dialog iframe")
        assert bob.dav.secret not in frame.get_property("src")
        kind = "return arguments[0].contentDocument?.contentType ?? 'application/pdf'"
        eventually(lambda: bob.run(kind, frame) == "application/pdf")  # noqa: B023
        bob.answer("Close")
    assert not bob.run("return window.ran") and not fs.exists("eng/ran")


def test_by_keyboard_alone(visit, fs):
    fs.pipe({"eng/d/Résumé 2026.txt": b"cv", "eng/d/b": b"b", "eng/d/c": b"c", "eng/z": b"z"})
    bob = visit()
    bob.keys(Keys.DOWN, Keys.ENTER)
    bob.lists("b", "c", "Résumé 2026.txt")
    bob.keys("c", Keys.F2)
    bob.find("dialog input")
    bob.keys("a", Keys.ENTER)
    bob.shows("#notice", "Renamed")
    bob.shows('[aria-selected="true"] bdi', "a")
    assert bob.focus() == "list"
    assert bob.run(EDGE, "#list", "bottom") <= bob.run(EDGE, "#notice", "top")
    bob.keys(Keys.SHIFT, Keys.DOWN)
    bob.keys(Keys.DELETE)
    bob.shows("#notice", "Moved 2 items to the trash")
    bob.keys(Keys.CONTROL, "z")
    bob.shows("#notice", "Restored")
    bob.keys(Keys.BACKSPACE)
    bob.lists("d", "z")
    bob.shows('[aria-selected="true"] bdi', "d")
    bob.keys("/")
    bob.keys("2026 RESUME", Keys.ENTER)
    bob.lists("Résumé 2026.txt")
    bob.shows("#list small", "in d")
    bob.keys(Keys.ENTER)
    bob.shows("dialog pre", "cv")
    bob.keys(Keys.ESCAPE)
    eventually(lambda: bob.focus() == "list")


def test_messages_are_for_people_with_no_terminal(visit, org, fs, tmp_path):
    org.change().add_admin("alice", key=org.key("alice")).commit()
    fs.pipe({"eng/d/a": b"a", "eng/tree": b"a file"})
    bob = visit()
    bob.upload(*local(tmp_path, {"d": b"d"}))
    bob.shows("dialog", "A file and a folder cannot have the same name")
    assert bob.texts("dialog button") == ["Keep both", "Skip", "Cancel"]
    bob.answer("Skip")
    bob.shows("#uploads h2", "1 skipped")
    local(tmp_path, {"tree/a": b"a"})
    bob.upload_folder(tmp_path / "tree")
    bob.shows("#uploads li", "A file and a folder cannot have the same name")

    os.rename(org.vault, org.home / "away")
    bob.click("tree")
    bob.shows("#notice", "The vault cannot be reached")
    bob.shows("#problem", "The vault cannot be reached")
    os.rename(org.home / "away", org.vault)
    bob.lists("d", "tree")
    assert not bob.texts("#notice")

    fs.pipe_file("eng/a.txt", b"secret")
    bob.click("a.txt")
    bob.shows("dialog pre", "secret")
    org.change().remove_member("bob").commit()
    for path in ("eng/", "", None):
        bob.shows(".problem", "You no longer have access", "ask alice")
        assert not bob.texts("#list, dialog") and "`" not in bob.texts(".problem")[0]
        if path is not None:
            bob.open(bob.dav, path)
    org.change().remove_admin("alice").commit()
    bob.open(bob.dav).shows(".problem", "If you do not know who that is, ask alice")


def test_a_large_folder_and_slow_work(visit, fs, monkeypatch):
    fs.pipe({f"eng/d/{number}": b"" for number in range(4)})
    ls, halfway = HackeyFileSystem.ls, threading.Event()
    many = [{"name": f"audit/{n}", "size": n, "type": "file", "mtime": 1} for n in range(50_000)]

    def rename_slowly(self, source, target, **seen):
        self.mv(f"{source}/0", f"{target}/0")
        halfway.wait(30)

    monkeypatch.setattr(
        HackeyFileSystem, "ls", lambda s, p, **o: many if p == "audit" else ls(s, p, **o)
    )
    monkeypatch.setattr(HackeyFileSystem, "replace", rename_slowly)
    bob = visit("bob", "audit/")
    bob.keys(Keys.END)
    bob.shows('[aria-selected="true"] bdi', "49999")
    assert len(bob.texts("#list .row")) < 60
    bob.open(bob.dav).select("d")
    bob.press("Rename")
    bob.find("dialog input").send_keys("e", Keys.ENTER)
    bob.shows("#work h2", "Renaming “d”: 1 of 4 files")
    halfway.set()
    bob.shows("#notice", "Renamed")
