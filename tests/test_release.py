"""Today's code beside the first release itself: on one vault, one machine and one cluster."""

import pickle
import re
import subprocess
from importlib import import_module

import fsspec

from hackey_vault import HackeyFileSystem

from .support import ROOT
from .support.release import VERSION_1

PICKLING = """
import pickle, sys, fsspec
fs = fsspec.filesystem("hackey")
file = fs.open("eng/a")
file.seek(2)
sent = fs, file, fsspec.open("hackey://eng/a"), fs.get_mapper("eng"), fs.to_json()
sys.stdout.buffer.write(pickle.dumps(sent))
"""


def test_what_the_release_pickled_still_opens(org, release):
    org.fs().pipe_file("eng/a", b"hello")
    sent = release.python("-c", PICKLING, env=org.env("bob")).stdout
    fs, file, unopened, mapper, as_json = pickle.loads(sent)
    assert type(fs) is HackeyFileSystem and fs.cat_file("eng/a") == mapper["a"] == b"hello"
    with file, unopened as opened:
        assert (file.read(), opened.read()) == (b"llo", b"hello")
    assert fsspec.AbstractFileSystem.from_json(as_json).ls("") == ["audit", "eng"]


def test_both_take_turns_on_one_vault(org, release):
    org.run("bob", "put", "-", "eng/d/new", input=b"new")
    release.run(org, "root", "member", "remove", "dave")
    release.run(org, "bob", "put", "-", "eng/d/old", input=b"old")
    org.run("root", "member", "remove", "bob")
    org.run("alice", "mv", "eng/d", "eng/e")
    org.run("alice", "reencrypt")
    assert release.run(org, "alice", "cat", "eng/e/new", "eng/e/old").out == "newold"
    release.run(org, "bob", "cat", "eng/e/new", code=3)
    release.run(org, "root", "check")
    assert release.run(org, "root", "log").out == org.run("root", "log").out


def test_every_import_path_that_the_release_named_still_works(release):
    pages = ["README.md", "docs/*.md", "examples", "pyproject.toml"]
    pattern = r"\bhackey_(vault|dask|mount)(\.\w+)*(:\w+)?"
    command = ["git", "-C", ROOT, "grep", "-ohP", pattern, VERSION_1, "--", *pages]
    named = set(subprocess.run(command, capture_output=True, text=True).stdout.split())
    # Two entry point groups, and the list of packages to build.
    named -= {"hackey_vault.commands", "hackey_vault.executors", "hackey_vault.store"}
    assert {"hackey_vault.cli:main", "hackey_vault.paper", "hackey_dask.lend"} <= named
    for path in named:
        name, *parts = re.split("[.:]", path)
        found = import_module(name)
        for part in parts:
            found = getattr(found, part, None) or import_module(f"{found.__name__}.{part}")
