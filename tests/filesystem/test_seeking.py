"""The modes with `+`, against a plain file and under the libraries that need them."""

import io
import multiprocessing
import os
import random
import tempfile
import zipfile

import fsspec
import pytest

from hackey_vault import AccessDenied, FileChanged
from hackey_vault.filesystem.spool import BLOCK, IN_MEMORY

from ..support import snapshot
from .tools import tool

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("mode", ["r+b", "w+b", "a+b", "x+b", "rb+"])
def test_it_behaves_as_a_plain_file(org, tmp_path, mode):
    fs, pick, span = org.fs("bob"), random.Random(mode), 2 * IN_MEMORY
    if "x" not in mode:
        (tmp_path / "a").write_bytes(pick.randbytes(span))
        fs.put_file(tmp_path / "a", "eng/a")
    with fs.open("eng/a", mode) as ours, open(tmp_path / "a", mode, buffering=0) as plain:
        for _ in range(200):
            size = pick.choice([0, 1, 100, BLOCK - 1, BLOCK, 3 * BLOCK + 1])
            place = pick.choice([pick.randrange(span), pick.randrange(32) * BLOCK])
            name, *arguments = pick.choice(
                [("write", pick.randbytes(size))] * 12
                + [("seek", place), ("read", size)] * 4
                + [("seek", size, os.SEEK_CUR), ("seek", 0, os.SEEK_END), ("readline",)]
                + [("truncate", span - size), ("truncate",), ("readinto", bytearray(size))]
            )
            assert getattr(ours, name)(*arguments) == getattr(plain, name)(*arguments), name
            assert ours.tell() == plain.tell()
    assert fs.cat("eng/a") == (tmp_path / "a").read_bytes()


def test_text(fs):
    with fs.open("eng/a", "w+", encoding="utf-8") as file:
        file.write("caf\u00e9\nsecond\n")
        file.seek(0)
        assert file.readline() == "caf\u00e9\n"
    with fsspec.core.OpenFile(fs, "eng/a", "r+t", encoding="utf-8") as file:
        file.write("C")
    with fs.open("eng/a", "a+", encoding="utf-8") as file:
        file.seek(0)
        assert list(file) == ["Caf\u00e9\n", "second\n"]
        file.seek(0)
        file.write("third")
    assert fs.cat("eng/a").decode() == "Caf\u00e9\nsecond\nthird"


def test_what_is_refused(fs):
    fs.pipe_file("eng/d/a", b"old")
    fs.symlink("a", "eng/d/link")
    for error, path, mode in (
        (FileNotFoundError, "eng/none", "r+b"),
        (FileExistsError, "eng/d/a", "x+b"),
        (IsADirectoryError, "eng", "w+b"),
        (IsADirectoryError, "eng/d", "r+b"),
        (OSError, "eng/d/link", "r+b"),
        (AccessDenied, "finance/a", "w+b"),
    ):
        with pytest.raises(error):
            fs.open(path, mode)
    with pytest.raises(io.UnsupportedOperation, match="compressed"):
        fs.open("eng/a.gz", "w+b", compression="infer")
    with fs.open("eng/d/a", "r+b") as file:
        for call in (file.seek, file.truncate):
            with pytest.raises(OSError):
                call(-1)
        with pytest.raises(io.UnsupportedOperation):
            file.fileno()
    for call in (file.read, file.tell, file.truncate, lambda: file.write(b"")):
        with pytest.raises(ValueError, match="closed file"):
            call()
    with fs.open("eng/b", "wb") as file, pytest.raises(io.UnsupportedOperation, match=r"w\+b"):
        file.seek(0)


def test_a_file_that_is_only_read_is_not_written_again(org):
    fs = org.fs("bob")
    fs.pipe_file("eng/a", b"old")
    before = snapshot(org.vault)
    for mode in ("r+b", "a+b"):
        with fs.open("eng/a", mode) as file:
            file.read()
        fs.open("eng/a", mode).read()
    assert snapshot(org.vault) == before


def test_of_two_editors_the_second_is_told(fs):
    for mode, error in (("x+b", FileExistsError), ("r+b", FileChanged), ("a+b", FileChanged)):
        first, second = fs.open("eng/a", mode), fs.open("eng/a", mode)
        first.write(b"1"), second.write(b"2")
        first.close()
        with pytest.raises(error):
            second.close()
    assert fs.cat("eng/a") == b"11"


def test_mode_bits_stay_and_changing_them_is_no_conflict(fs):
    with fs.open("eng/a", "w+b", permissions=0o700, mtime_ns=10**18) as file:
        file.write(b"old")
    assert fs.lstat("eng/a") == ("file", 3, 0o700, 10**18)
    with fs.open("eng/a", "r+b") as file:
        file.write(b"O")
        fs.chmod("eng/a", 0o600)
    assert (fs.cat("eng/a"), fs.lstat("eng/a").mode) == (b"Old", 0o600)


def test_a_member_who_was_removed_meanwhile_cannot_save(org):
    file = org.fs("bob").open("eng/a", "w+b")
    file.write(b"late")
    org.change().remove_member("bob").commit()
    with pytest.raises(AccessDenied):
        file.close()
    assert not org.fs("alice").ls("eng")


def test_the_spool_holds_no_plaintext_and_is_not_shared_with_a_child(org, monkeypatch):
    spools, make = [], tempfile.TemporaryFile
    monkeypatch.setattr(
        tempfile, "TemporaryFile", lambda **kw: spools.append(make(**kw)) or spools[0]
    )

    def child():
        with pytest.raises(io.UnsupportedOperation, match="fork"):
            file.write(b"child")

    with org.fs("bob").open("eng/a", "w+b") as file:
        file.write(b"walrus" * IN_MEMORY)
        held = os.pread(spools[0].fileno(), 6 * IN_MEMORY, 0)
        assert len(held) > 4 * IN_MEMORY and b"walrus" not in held
        process = multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join()
    assert process.exitcode == 0 and spools[0].closed
    assert org.fs("bob").cat("eng/a") == b"walrus" * IN_MEMORY


def test_zipfile_appends(fs):
    for mode, name in (("w+b", "one"), ("r+b", "two")):
        with fs.open("eng/a.zip", mode) as file, zipfile.ZipFile(file, "a") as archive:
            archive.writestr(name, name)
    with fs.open("eng/a.zip") as file, zipfile.ZipFile(file) as archive:
        assert [archive.read(name) for name in archive.namelist()] == [b"one", b"two"]


def test_h5py(fs):
    h5py, np = tool("h5py"), tool("numpy")
    values = np.random.default_rng(1).random((600, 600))
    with fs.open("eng/a.h5", "w+b") as file, h5py.File(file, "w") as h5:
        h5.create_dataset("grid", data=values, chunks=(100, 100), maxshape=(None, 600))
    with fs.open("eng/a.h5", "r+b") as file, h5py.File(file, "a") as h5:
        h5["grid"][5, 5] = values[5, 5] = -1
        h5["grid"].resize(700, axis=0)
        h5.attrs["by"] = "bob"
    with pytest.raises(KeyError), fs.open("eng/a.h5", "r+b") as file, h5py.File(file, "a") as h5:
        h5["grid"][:] = 0
        h5["missing"]
    with fs.open("eng/a.h5") as file, h5py.File(file) as h5:
        assert (h5["grid"][:600] == values).all()
        assert (h5["grid"].shape, h5.attrs["by"]) == ((700, 600), "bob")


def test_xarray(fs):
    xr = tool("xarray")
    first, second = xr.Dataset({"t": ("x", [1.5, 2.5])}), xr.Dataset({"p": ("x", [3, 4])})
    with fs.open("eng/a.nc", "w+b") as file:
        first.to_netcdf(file, engine="h5netcdf")
    with fs.open("eng/a.nc", "r+b") as file:
        second.to_netcdf(file, mode="a", engine="h5netcdf")
    with fs.open("eng/a.nc") as file, xr.open_dataset(file, engine="h5netcdf") as read:
        assert read.load().identical(first.merge(second))


def test_pandas_adds_a_sheet(org):
    pd, _ = tool("pandas"), tool("openpyxl")
    url = f"hackey://eng/a.xlsx::{org.vault}"
    options = {"storage_options": {"key_file": org.key_file("bob")}}
    table = pd.DataFrame({"animal": ["walrus"]})
    table.to_excel(url, sheet_name="one", index=False, engine="openpyxl", **options)
    with pd.ExcelWriter(url, mode="a", engine="openpyxl", **options) as book:
        table.to_excel(book, sheet_name="two", index=False)
    with org.fs("bob").open("eng/a.xlsx", "r+b") as file, pd.ExcelWriter(file, mode="a") as book:
        table.to_excel(book, sheet_name="three", index=False)
    with (
        pytest.raises(ValueError, match="already exists"),
        pd.ExcelWriter(url, mode="a", engine="openpyxl", **options) as book,
    ):
        table.to_excel(book, sheet_name="four")
        table.to_excel(book, sheet_name="one")
    sheets = pd.read_excel(url, sheet_name=None, **options)
    assert list(sheets) == ["one", "two", "three"] and all(map(table.equals, sheets.values()))


def test_on_s3(s3_org):
    fs, data = s3_org.fs("bob"), random.Random(1).randbytes(6 << 20)
    fs.pipe_file("eng/a", data)
    with fs.open("eng/a", "r+b") as file:
        file.seek(-3, os.SEEK_END)
        file.write(b"the end")
    assert fs.cat("eng/a") == data[:-3] + b"the end"
    file = fs.open("eng/a", "r+b")
    file.write(b"lost")
    s3_org.fs("alice").pipe_file("eng/a", b"hers")
    with pytest.raises(FileChanged):
        file.close()
    assert fs.cat("eng/a") == b"hers"


def test_the_mode_that_an_append_advises_for_seeking_keeps_the_content(org):
    (fs := org.fs("bob")).pipe_file("eng/a", b"old")
    with pytest.raises(io.UnsupportedOperation) as refusal, fs.open("eng/a", "ab") as file:
        file.seek(0)
    with fs.open("eng/a", str(refusal.value).rpartition(" ")[2]) as file:
        file.seek(0)
        file.write(b"b")
    assert fs.cat_file("eng/a") == b"bld"
