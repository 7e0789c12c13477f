"""Real clients, and the requests that file managers are known to make."""

import os
import re
import shutil
import subprocess
import unicodedata

from ...support import require, snapshot
from ...support.webdav import answer_on

NAMES = [
    "a.txt", "a b;c?d#e&f=g+h", "100%", "%41", "[1]*.txt", "back\\slash", "caf\u00e9 \U0001f511",
    "<b>'\"", " padded ", "._fork", ".DS_Store", "Foo::Bar.3pm", "n" * 255,
]  # fmt: skip
WIN32 = """<?xml version="1.0" encoding="utf-8" ?>
<D:propertyupdate xmlns:D="DAV:" xmlns:Z="urn:schemas-microsoft-com:"><D:set><D:prop>
<Z:Win32CreationTime>Tue, 02 Jan 2001 00:00:00 GMT</Z:Win32CreationTime>
<Z:Win32LastAccessTime>Wed, 03 Jan 2001 00:00:00 GMT</Z:Win32LastAccessTime>
<Z:Win32LastModifiedTime>Sun, 09 Sep 2001 01:46:40 GMT</Z:Win32LastModifiedTime>
<Z:Win32FileAttributes>00000020</Z:Win32FileAttributes>
</D:prop></D:set></D:propertyupdate>"""
QUOTA = b"""<propfind xmlns="DAV:"><prop><quota/><quotaused/>
<quota-available-bytes/><quota-used-bytes/></prop></propfind>"""


def test_litmus(dav, tmp_path):
    require(shutil.which("litmus"), "needs litmus")
    command = ["litmus", "--keep-going", dav.url_of("eng/")]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace").stdout
    summaries = re.findall(r"summary for `(\w+)': of (\d+) tests run: \2 passed", shown)
    counts = {"basic": "16", "copymove": "13", "props": "30", "locks": "41", "http": "4"}
    assert dict(summaries) == counts and "WARNING" not in shown and "SKIPPED" not in shown, shown


def test_rclone_copies_a_tree_in_and_out(dav, fs, tmp_path):
    require(shutil.which("rclone"), "needs rclone")
    tree = tmp_path / "tree"
    (tree / "deep/er/empty").mkdir(parents=True)
    for name in NAMES:
        (tree / "deep" / name).write_text(name)
    (tree / "nothing").touch()
    (tree / "large").write_bytes(os.urandom(3_000_001))
    os.utime(tree / "large", (10**9, 10**9))
    env = {
        **os.environ,
        "RCLONE_CONFIG": os.devnull,
        "RCLONE_WEBDAV_URL": dav.url,
        "RCLONE_WEBDAV_VENDOR": "owncloud",
        "RCLONE_WEBDAV_PACER_MIN_SLEEP": "1ms",
    }

    def rclone(*arguments):
        command = ["rclone", "--retries=1", "--low-level-retries=1", *map(str, arguments)]
        result = subprocess.run(command, env=env, capture_output=True, text=True)
        assert (result.returncode, "ERROR" in result.stderr) == (0, False), result.stderr

    rclone("copy", "--create-empty-src-dirs", tree, ":webdav:eng/in")
    assert fs.cat_file("eng/in/deep/%41") == b"%41"
    rclone("moveto", ":webdav:eng/in", ":webdav:audit/moved")
    rclone("copy", "--create-empty-src-dirs", "--inplace", ":webdav:audit/moved", tmp_path / "out")
    assert snapshot(tmp_path / "out") == snapshot(tree) and not fs.ls("eng")
    assert (tmp_path / "out/large").stat().st_mtime == 10**9


def test_a_name_means_itself_and_nothing_else(dav, fs):
    names = [*NAMES, "*", "line\nbreak\x01", "not utf-8 \udcff"]
    fs.pipe_file("eng/1x.txt", b"bystander")
    for name in names:
        assert dav.status("PUT", f"eng/{name}", ascii(name)) == 201
        assert dav.status("COPY", f"eng/{name}", to=f"audit/{name}") == 201
        token = dav.lock(f"eng/{name}")
        assert dav.status("DELETE", f"eng/{name}", if_=f"({token})") == 204
        assert dav.status("DELETE", f"eng/{name}") == 404
        assert dav("GET", f"audit/{name}").text == ascii(name)
    assert set(dav.listing("audit")) == {"audit/", *(f"audit/{name}" for name in names)}
    assert fs.ls("eng") == ["eng/1x.txt"]
    unquoted = f"{dav.href('eng')}/voil\u00e0".encode()
    assert dav.status("MOVE", "eng/1x.txt", destination=unquoted) == 201
    assert dav.status("PUT", "eng/voil\u00e0", b"x", content_type="multipart/related") == 204


def test_what_explorer_sends_to_copy_a_file_in(dav, fs):
    for target in ("/", "*", dav.href("").rstrip("/")):
        offer = dav.raw("OPTIONS", target, translate="f")
        assert (offer.status, offer.headers["DAV"], offer.body) == (200, "1, 2", b"")
        assert offer.headers["MS-Author-Via"] == "DAV"
    assert all("getlastmodified" in each for each in dav.listing("").values())
    assert dav.status("PROPFIND", "desktop.ini", depth="0") == 404
    assert dav.status("PROPFIND", "eng/a.docx", depth="0") == 404
    assert dav.status("PUT", "eng/a.docx", b"") == 201
    token = dav.lock("eng/a.docx", timeout="Second-3600")
    assert dav.status("HEAD", "eng/a.docx") == 200
    assert dav.status("PUT", "eng/a.docx", b"content", if_=f"({token})") == 204
    patched = dav("PROPPATCH", "eng/a.docx", WIN32, if_=f"({token})")
    assert re.findall(r"HTTP/1.1 (\d+)", patched.text) == ["200"]
    assert dav.status("UNLOCK", "eng/a.docx", lock_token=token) == 204
    assert (fs.cat_file("eng/a.docx"), fs.lstat("eng/a.docx").mtime_ns) == (b"content", 10**18)


def test_what_finder_sends_to_copy_a_file_in(dav, fs):
    quota = dav.listing("", iter([QUOTA[:9], QUOTA[9:]]), depth="0")[""]
    assert sum(map(int, quota.values())) == fs.capacity()[0]
    assert dav.status("PROPFIND", "._eng", depth="0") == 404
    assert dav.status("PUT", ".DS_Store", b"x") == 403
    for name in ("caf\u00e9", "._caf\u00e9"):
        sent = unicodedata.normalize("NFD", f"eng/{name}")
        assert dav.status("PUT", sent, b"") == 201
        token = dav.lock(sent, depth="0", timeout="Second-600")
        assert dav.status("PUT", f"eng/{name}", b"intruder") == 423
        held = {"if_": f"<{dav.url_of(sent)}> ({token})"}
        assert (
            dav.status("PUT", sent, iter([b"ab", b"c"]), x_expected_entity_length=3, **held) == 204
        )
        assert dav.status("PUT", sent, iter([b"x"]), x_expected_entity_length=3, **held) == 400
        assert dav.status("UNLOCK", sent, lock_token=token) == 204
        assert fs.cat_file(f"eng/{name}") == b"abc"


def test_an_editor_saves_by_moving_a_new_file_over_the_one_it_holds(dav, fs):
    fs.pipe({"eng/a": b"old", "eng/a.tmp": b"new"})
    token = dav.lock("eng/a")
    assert dav.status("MOVE", "eng/a.tmp", to="eng/a") == 423
    assert dav.status("MOVE", "eng/a.tmp", to="eng/a", if_=f"({token})") == 204
    assert dav.status("UNLOCK", "eng/a", lock_token=token) == 204
    assert fs.cat("eng", recursive=True) == {"eng/a": b"new"}


def test_one_connection_carries_request_after_request(dav):
    with dav.begin("PUT", "eng/a", "Transfer-Encoding: chunked", "Expect: 100-continue") as wire:
        assert wire.recv(100) == b"HTTP/1.1 100 Continue\r\n\r\n"
        wire.sendall(b"2;note=1\r\nab\r\n0\r\nTrailer: x\r\n\r\n")
        assert answer_on(wire) == 201
        for path, status in (("eng/b", 404), ("eng/a", 200)):
            wire.sendall(f"GET {dav.href(path)} HTTP/1.1\r\nHost: {dav.host}\r\n\r\n".encode())
            assert answer_on(wire) == status
