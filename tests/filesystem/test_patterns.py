"""A name is not a pattern: what rm and mv may take, also when a tool calls them."""

import copy
import glob
import pickle

import fsspec
import pytest
from fsspec.implementations.dirfs import DirFileSystem

from hackey_vault import HackeyFileSystem, UsageError

from .tools import tool

pytestmark = pytest.mark.filterwarnings("ignore:UPath 'hackey' filesystem not explicitly")

DESTROYERS = {
    "rm": lambda fs, path: fs.rm(path),
    "rm -r": lambda fs, path: fs.rm(path, recursive=True),
    "rm to a depth": lambda fs, path: fs.rm(path, recursive=True, maxdepth=2),
    "rm of a list": lambda fs, path: fs.rm([path]),
    "rm_file": lambda fs, path: fs.rm_file(path),
    "delete": lambda fs, path: fs.delete(f"hackey://{path}"),
    "mv": lambda fs, path: fs.mv(path, "audit/moved"),
    "mv to a depth": lambda fs, path: fs.mv(path, "audit/moved", recursive=True, maxdepth=2),
    "mv of a list": lambda fs, path: fs.mv([path], "audit"),
    "mv to a list": lambda fs, path: fs.mv(path, ["audit/moved"]),
    "rename": lambda fs, path: fs.rename(path, "audit/moved"),
    "dir": lambda fs, path: DirFileSystem("eng", fs).rm(path.removeprefix("eng/")),
}


def fill(fs, *names):
    fs.pipe({f"eng/{name}": name.encode() for name in names})


def left(fs):
    return {path.removeprefix("eng/") for path in fs.find("eng")}


def test_doing_it_again_spares_the_neighbour(fs):
    for destroy in DESTROYERS.values():
        fill(fs, "r[1].csv", "r1.csv")
        destroy(fs, "eng/r[1].csv")
        with pytest.raises(FileNotFoundError, match=r"r\[1\].csv"):
            destroy(fs, "eng/r[1].csv")
        assert left(fs) == {"r1.csv"}


def test_any_ordinary_character_in_any_part_of_the_path(fs):
    for name in ("[a]", "x[1][2]", "[\u00e9]", "[-]", "[^]", "[ ]", "[\\]", "d[1]/f", "d[1]/f[2]"):
        neighbour = name.replace("[", "").replace("]", "")
        fill(fs, neighbour)
        with pytest.raises(FileNotFoundError):
            fs.rm(f"eng/{name}", recursive=True)
        assert neighbour in left(fs)


def test_patterns_and_escapes_still_remove(fs):
    names = {"p1", "p2", "p3", "p[1]", "p[1].a", "p1.a", "q*", "q?", "q]", "d[1]/f", "d1/f"}
    for pattern, gone in {
        "p[12]": {"p1", "p2"},
        "p[2-3]": {"p2", "p3"},
        "p[!1]": {"p2", "p3"},
        "p?": {"p1", "p2", "p3"},
        "*.a": {"p[1].a", "p1.a"},
        "p[1].*": {"p[1].a"},
        "?[1]/*": {"d[1]/f"},
        "d[1]/**/f": {"d[1]/f"},
        "q[]]": {"q]"},
        **{glob.escape(name): {name} for name in ("p[1]", "q*", "q?")},
    }.items():
        fill(fs, *names - left(fs))
        fs.rm(f"eng/{pattern}")
        assert names - left(fs) == gone, pattern


def test_a_move_by_pattern_keeps_to_its_brackets(fs):
    fill(fs, "p[1].a", "p[1].b", "p1.a")
    fs.mv("eng/p[1].*", "audit")
    assert left(fs) == {"p1.a"} and fs.ls("audit") == ["audit/p[1].a", "audit/p[1].b"]


def test_calls_that_destroy_nothing_match_as_fsspec_does(fs):
    fill(fs, "r1")
    assert fs.glob("eng/r[1]") == fs.expand_path("eng/r[1]") == ["eng/r1"]
    assert fs.cat("eng/r[1]") == {"eng/r1": b"r1"}


@pytest.mark.parametrize("folder", ["run[12]", "run?", "run*"])
def test_a_folder_that_exists_means_itself(fs, folder):
    fill(fs, f"{folder}/own", "run1/a", "run1/own")
    for call in (fs.rm, fs.cat, lambda path: fs.mv(path, "audit")):
        with pytest.raises(FileNotFoundError):
            call(f"eng/{folder}/a")
    fs.rm(f"eng/{folder}/*")
    assert left(fs) == {"run1/a", "run1/own"}


def test_so_does_a_local_one(fs, tmp_path):
    for folder in ("in[1]", "in1"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.txt").write_text(folder)
    fs.put(f"{tmp_path}/in[1]/*.txt", "eng/")
    assert fs.cat("eng/a.txt") == b"in[1]"


def test_a_mapper(fs):
    fill(fs, "run1/k1", "k1")
    fs.get_mapper("eng/run[1]").clear()
    for root, key in (("eng/run[1]", "k1"), ("eng", "k[1]")):
        with pytest.raises(KeyError):
            del fs.get_mapper(root)[key]
        with pytest.raises(FileNotFoundError):
            fs.get_mapper(root).delitems([key])
    assert left(fs) == {"run1/k1", "k1"}


@pytest.mark.parametrize(("name", "options"), [("run[1]", {}), ("run[12]", {"patterns": False})])
def test_zarr(org, name, options):
    zarr, options = tool("zarr"), {"vault": org.vault, "key_file": org.key_file("bob"), **options}
    for dataset, value in (("run1", 1), (name, 2)):
        group = zarr.open_group(f"hackey://eng/{dataset}", mode="w", storage_options=options)
        array = group.create_array("a", shape=(4,), chunks=(2,), dtype="i4", overwrite=True)
        array[:] = [value, value, value % 2, value % 2]  # zarr deletes a chunk of zeros
    for dataset, values in (("run1", [1, 1, 1, 1]), (name, [2, 2, 0, 0])):
        array = zarr.open_array(f"hackey://eng/{dataset}/a", mode="r", storage_options=options)
        assert list(array[:]) == values


def test_pathlib_pyarrow_and_a_cache_in_front(org, tmp_path):
    fs, arrow_fs = org.fs("bob"), tool("pyarrow.fs")
    fill(fs, "run1/a")
    path = tool("upath").UPath("hackey://eng/run[1]", **fs.storage_options)
    arrow = arrow_fs.PyFileSystem(arrow_fs.FSSpecHandler(fs))
    cached = fsspec.filesystem("simplecache", fs=fs, cache_storage=str(tmp_path / "cache"))
    for call in (
        (path / "a").unlink,
        lambda: path.rename(path.with_name("b")),
        lambda: (path / "a").move(path.with_name("b")),
        lambda: arrow.delete_dir("eng/run[1]"),
        lambda: arrow.delete_dir_contents("eng/run[1]"),
        lambda: arrow.move("eng/run[1]", "eng/b"),
        lambda: cached.rm("eng/run[1]", recursive=True),
        lambda: cached.mv("eng/run[1]", "eng/b", recursive=True),
    ):
        with pytest.raises(FileNotFoundError):
            call()
        assert fs.cat("eng/run1/a") == b"run1/a"


def test_with_patterns_off_only_glob_matches(org, tmp_path):
    fs = HackeyFileSystem(org.vault, key_file=org.key_file("bob"), patterns=False)
    fill(fs, "p1", "p2")
    (tmp_path / "p1").touch()
    for name in ("p[12]", "p?", "*"):
        for call in (
            *DESTROYERS.values(),
            lambda fs, path: fs.cat(path),
            lambda fs, path: fs.copy(path, "audit/"),
            lambda fs, path: fs.get(path, f"{tmp_path}/out/"),
            lambda fs, path: fs.put(f"{tmp_path}/{path[4:]}", "audit/"),
            lambda fs, path: fs.expand_path(path, recursive=True),
        ):
            with pytest.raises(FileNotFoundError):
                call(fs, f"eng/{name}")
    assert fs.find("") == ["eng/p1", "eng/p2"]
    fs.rm(fs.glob("eng/p*"))
    assert not left(fs)


def test_the_option_survives_the_instance_cache_and_every_copy(org, monkeypatch):
    def matches(fs):
        return fs.expand_path("eng/p?") == ["eng/p1"]

    options = {"vault": org.vault, "key_file": org.key_file("bob")}
    on, off = HackeyFileSystem(**options), HackeyFileSystem(**options, patterns=False)
    fill(on, "p1")
    for fs in (off, on):
        for same in (
            pickle.loads(pickle.dumps(fs)),
            copy.deepcopy(fs),
            fsspec.AbstractFileSystem.from_json(fs.to_json()),
            pickle.loads(pickle.dumps(fs.get_mapper("eng"))).fs,
            fsspec.filesystem("hackey", **fs.storage_options, skip_instance_cache=True),
        ):
            assert matches(same) == (fs is on)
    assert on != off and HackeyFileSystem(**options, patterns=True) is on
    chained = {"key_file": options["key_file"], "patterns": False}
    assert fsspec.url_to_fs(f"hackey://eng::{org.vault}", hackey=chained)[0] is off
    monkeypatch.setitem(fsspec.config.conf, "hackey", {"patterns": "false"})
    assert not matches(HackeyFileSystem(**options))
    assert matches(HackeyFileSystem(**options, patterns=True))
    with pytest.raises(UsageError, match="True or False"):
        HackeyFileSystem(**options, patterns="never")
