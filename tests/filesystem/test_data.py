"""Real data tools, given only a URL or a filesystem."""

import io
import os
import random
import socket
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from urllib.parse import urlsplit

import pytest

from hackey_vault import AccessDenied, HackeyFileSystem, IntegrityError

from ..support import ROOT, require, snapshot
from ..support.manual import python_blocks, run_block
from .tools import tool

pytestmark = pytest.mark.filterwarnings("ignore:UPath 'hackey' filesystem not explicitly")
SALES = {"region": ["walrus", "heron", "walrus"], "amount": [1, 2, 4]}


@pytest.fixture(autouse=True)
def cwd(tmp_path, monkeypatch):
    """Where a tool that takes a URL for a local path would write."""
    (tmp_path / "cwd").mkdir()
    monkeypatch.chdir(tmp_path / "cwd")
    return tmp_path / "cwd"


@pytest.fixture
def fs(org, monkeypatch):
    monkeypatch.setenv("HACKEY_KEY_FILE", org.key_file("bob"))
    return org.fs("bob")


@pytest.fixture
def db(fs):
    with tool("duckdb").connect(config={"autoinstall_known_extensions": False}) as db:
        db.register_filesystem(fs)
        yield db


@pytest.fixture(params=["chained", "chained file://", "option", "environment"])
def address(request, org, cwd, monkeypatch):
    """Maps a path to a URL and its storage options. Afterwards, no plaintext may be anywhere."""
    options, suffix = {"key_file": org.key_file("bob")}, ""
    if request.param == "option":
        options["vault"] = org.vault
    elif request.param == "environment":
        for name, value in org.env("bob").items():
            monkeypatch.setenv(name, value)
        options = None
    else:
        suffix = "::" + request.param.removeprefix("chained").strip() + org.vault
    yield lambda path: (f"hackey://{path}{suffix}", options)
    assert not snapshot(cwd)
    assert "walrus" not in repr(snapshot(org.vault))


@pytest.mark.parametrize("heading", python_blocks("data.md", end="## Dask"))
def test_the_manual_on_s3(s3_org, heading, cwd, monkeypatch):
    monkeypatch.setenv("HACKEY_KEY_FILE", s3_org.key_file("bob"))
    names = run_block(
        python_blocks("data.md", end="## Dask")[heading], {"s3://bucket/vault": s3_org.vault}
    )
    assert names["total"] == 5
    assert s3_org.fs("alice").find("eng") and not snapshot(cwd)


@pytest.mark.parametrize("name", ["a.csv", "é 50% #2.csv.gz"])
def test_pandas_csv(address, org, name):
    pd = tool("pandas")
    url, options = address(f"eng/{name}")
    pd.DataFrame(SALES)[:2].to_csv(url, index=False, storage_options=options)
    pd.DataFrame(SALES)[2:].to_csv(
        url, index=False, header=False, mode="a", storage_options=options
    )
    assert pd.read_csv(url, storage_options=options).to_dict("list") == SALES
    assert len(org.fs("alice").ls("eng")) == 1


def test_pandas_partitioned_parquet(address, org):
    pd = tool("pandas")
    url, options = address("eng/sales")
    pd.DataFrame(SALES).to_parquet(url, partition_cols=["region"], storage_options=options)
    assert org.fs("alice").ls("eng/sales") == ["eng/sales/region=heron", "eng/sales/region=walrus"]
    read = pd.read_parquet(url, filters=[("region", "=", "walrus")], storage_options=options)
    assert list(read.amount) == [1, 4]


def test_zarr(address):
    zarr, np = tool("zarr"), tool("numpy")
    url, options = address("eng/walrus.zarr")
    values = np.arange(40_000).reshape(200, 200)
    group = zarr.open_group(url, mode="w", storage_options=options)
    group.create_array("plain", data=values, chunks=(100, 100))
    group.create_array("sharded", data=values, chunks=(50, 50), shards=(200, 100))
    group.create_array("unwritten", shape=(4,), dtype="i4", fill_value=7)
    group = zarr.open_group(url, mode="r", storage_options=options)
    assert sorted(group) == ["plain", "sharded", "unwritten"]
    assert (group["plain"][:] == values).all()
    assert (group["sharded"][60:70, 110:120] == values[60:70, 110:120]).all()
    assert list(group["unwritten"][:]) == [7] * 4
    assert not list(zarr.open_group(url, mode="w", storage_options=options))


def test_universal_pathlib(address, org):
    url, options = address("eng/notes")
    notes = tool("upath").UPath(url, **(options or {}))
    (notes / "deep").mkdir(parents=True)
    (notes / "deep" / "a.txt").write_text("walrus")
    moved = (notes / "deep" / "a.txt").rename(notes / "b.txt")
    assert org.fs("alice").cat("eng/notes/b.txt") == b"walrus"
    assert list(notes.rglob("*.txt")) == [moved] and moved.stat().st_size == 6
    assert sorted(path.name for path in notes.parent.parent.iterdir()) == ["audit", "eng"]
    moved.unlink()
    assert [path.name for path in notes.iterdir()] == ["deep"]


def test_a_chained_url_takes_options_for_each_protocol(s3_org, s3_endpoint, monkeypatch):
    s3_org.fs().pipe("eng/a.csv", b"a\n1\n")
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")
    options = {"hackey": {"key_file": s3_org.key_file("bob")}, "s3": {"endpoint_url": s3_endpoint}}
    read = tool("pandas").read_csv(f"hackey://eng/a.csv::{s3_org.vault}", storage_options=options)
    assert read.to_dict("list") == {"a": [1]}


def test_pandas_through_a_cache_leaves_only_ciphertext_on_disk(s3_org, tmp_path):
    content = b"animal\n" + b"walrus\n" * 100_000
    s3_org.fs().pipe("eng/a.csv", content)
    options = {
        "hackey": {"key_file": s3_org.key_file("bob")},
        "simplecache": {"cache_storage": str(tmp_path / "cache")},
    }
    url = f"hackey://eng/a.csv::simplecache::{s3_org.vault}"
    assert len(tool("pandas").read_csv(url, storage_options=options)) == 100_000
    held = b"".join(filter(None, snapshot(tmp_path / "cache").values()))
    assert len(held) > len(content) / 2 and b"walrus" not in held


@contextmanager
def counting_proxy(endpoint):
    """Yield another address for a server, and a list of the sizes of what it sent back."""
    received, server = [], urlsplit(endpoint)

    def relay(source, target, sizes):
        with suppress(OSError):
            while data := source.recv(1 << 16):
                sizes.append(len(data))
                target.sendall(data)
            target.shutdown(socket.SHUT_WR)

    def serve(near):
        with near, socket.create_connection((server.hostname, server.port)) as far:
            threading.Thread(target=relay, args=(near, far, []), daemon=True).start()
            relay(far, near, received)

    def accept():
        with suppress(OSError):
            while True:
                threading.Thread(target=serve, args=listener.accept()[:1], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}", received
        with suppress(OSError):
            listener.shutdown(socket.SHUT_RDWR)


def test_one_column_of_a_wide_file_fetches_a_small_part(s3_org, s3_endpoint):
    pa, ds, np = tool("pyarrow"), tool("pyarrow.dataset"), tool("numpy")
    values = np.random.default_rng(1).random((50, 25_000))
    table = pa.table({f"c{number}": column for number, column in enumerate(values)})
    ds.write_dataset(table, "eng/wide", filesystem=s3_org.fs("bob"), format="parquet")
    size = s3_org.fs("bob").du("eng/wide")
    with counting_proxy(s3_endpoint) as (endpoint, received):
        options = {
            "key_file": s3_org.key_file("alice"),
            "target_options": {"endpoint_url": endpoint},
        }
        fs = HackeyFileSystem(s3_org.vault, **options)
        read = ds.dataset("eng/wide", filesystem=fs).to_table(columns=["c20"])
    assert read.equals(table.select(["c20"]))
    assert size / 50 < sum(received) < size / 15


def test_pyarrow_refuses_a_url(fs, org, cwd):
    pa, ds = tool("pyarrow"), tool("pyarrow.dataset")
    for url in ("hackey://eng/a", f"hackey://eng/a::{org.vault}"):
        with pytest.raises(pa.ArrowInvalid):
            ds.write_dataset(pa.table(SALES), url, format="parquet")
    assert not snapshot(cwd) and not fs.ls("eng")


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "Foo::Bar.3pm"])
def test_duckdb_writes_replaces_and_reads(db, fs, name):
    for value in (1, 2):
        db.sql(f"COPY (SELECT {value} AS n) TO 'hackey://eng/{name}'")
    reader = "read_parquet" if name.endswith("parquet") else "read_csv"
    assert db.sql(f"FROM {reader}('hackey://eng/{name}')").fetchall() == [(2,)]
    assert fs.ls("eng") == [f"eng/{name}"]


@pytest.mark.parametrize("store", ["{vault}", "file://{vault}", "../vault", "s3://bucket/vault"])
@pytest.mark.parametrize("options", ["", ", PARTITION_BY a"])
def test_duckdb_with_a_chained_url_is_an_error(db, fs, org, cwd, store, options):
    url = "hackey://eng/a.csv::" + store.format(vault=org.vault)
    with pytest.raises(tool("duckdb").Error, match="give this tool a plain hackey:// URL"):
        db.sql(f"COPY (SELECT 1 AS a, 2 AS b) TO '{url}' (FORMAT csv{options})")
    assert not fs.ls("eng") and not snapshot(cwd)


@pytest.mark.parametrize("kind", ["parquet", "csv", "ipc"])
def test_polars_through_file_objects(fs, org, cwd, kind):
    pl = tool("polars")
    with fs.open("eng/a", "wb") as file:
        getattr(pl.DataFrame(SALES), f"write_{kind}")(file)
    with fs.open("eng/a") as file:
        assert getattr(pl, f"read_{kind}")(file).to_dict(as_series=False) == SALES
    assert "walrus" not in repr(snapshot(org.vault)) and not snapshot(cwd)


def test_polars_given_a_url_writes_plaintext_locally(fs, org, cwd, monkeypatch):
    """If this fails, polars has changed, and so should the warning in docs/data.md."""
    pl = tool("polars")
    monkeypatch.setenv("HACKEY_VAULT", org.vault)
    pl.DataFrame(SALES).write_parquet("hackey://eng/parts", partition_by="region")
    pl.LazyFrame(SALES).sink_parquet("hackey://eng/a.parquet", mkdir=True)
    assert not fs.ls("eng")
    assert (cwd / "hackey:/eng/parts/region=walrus").is_dir()
    leaked = pl.read_parquet((cwd / "hackey:/eng/a.parquet").read_bytes())
    assert leaked.to_dict(as_series=False) == SALES


def test_no_tool_can_go_round_the_encryption_by_descriptor(fs):
    np = tool("numpy")
    values = np.array(random.Random(1).sample(range(10**6), 5000))
    with fs.open("eng/a.npy", "wb") as file:
        with pytest.raises(io.UnsupportedOperation):
            values.tofile(file)
        np.save(file, values)
    with fs.open("eng/a.npy") as file:
        with pytest.raises(io.UnsupportedOperation):
            file.fileno()
        assert (np.load(file) == values).all()


class Unprintable:
    def __str__(self):
        raise ArithmeticError("half way")


@pytest.mark.parametrize("compression", [None, "gzip", "zip"])
def test_a_failing_pandas_csv_leaves_the_old_content(fs, org, compression):
    fs.pipe("eng/a", b"old")
    before = snapshot(org.vault)
    table = tool("pandas").DataFrame({"a": [*range(20_000), Unprintable()]})
    with pytest.raises(ArithmeticError):
        table.to_csv(f"hackey://eng/a::{org.vault}", chunksize=5000, compression=compression)
    assert snapshot(org.vault) == before


@pytest.mark.parametrize("writer", ["pandas", "pyarrow", "file object"])
def test_a_failing_parquet_write_leaves_the_old_content(fs, org, writer):
    pd, pa, pq = tool("pandas"), tool("pyarrow"), tool("pyarrow.parquet")
    fs.pipe("eng/a", b"old")
    before = snapshot(org.vault)
    table = pd.DataFrame({"time": pd.to_datetime([0, 1], unit="ns")})
    second_group_fails = {"coerce_timestamps": "ms", "row_group_size": 1}
    with pytest.raises(pa.ArrowInvalid, match="would lose data"):
        if writer == "pandas":
            table.to_parquet(f"hackey://eng/a::{org.vault}", **second_group_fails)
        elif writer == "pyarrow":
            pq.write_table(pa.table(table), "eng/a", filesystem=fs, **second_group_fails)
        else:
            with fs.open("eng/a", "wb") as file:
                table.to_parquet(file, **second_group_fails)
    assert snapshot(org.vault) == before


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_a_failing_duckdb_copy_leaves_the_old_content(db, fs, kind):
    fs.pipe("eng/a", b"old")
    rows = "SELECT if(i < 300000, i, error('half way')) FROM range(400000) t(i)"
    with pytest.raises(tool("duckdb").Error, match="half way"):
        db.sql(f"COPY ({rows}) TO 'hackey://eng/a' (FORMAT {kind})")
    assert fs.cat(fs.ls("eng")) == {"eng/a": b"old"}


def test_a_refusal_reaches_the_caller(fs, org):
    """Tools take many errors to mean "no such file", and pandas tries again as `anon`."""
    pd, url = tool("pandas"), f"hackey://finance/a::{org.vault}"
    table = pd.DataFrame(SALES)
    for use in (pd.read_csv, pd.read_parquet, table.to_csv, table.to_parquet, tool("zarr").open):
        with pytest.raises(AccessDenied):
            use(url)


def test_a_damaged_chunk_is_never_read_as_missing_data(fs, org):
    zarr, url = tool("zarr"), f"hackey://eng/grid::{org.vault}"
    zarr.create_array(url, shape=(4,), chunks=(2,), dtype="i4")[:] = 1
    stored = org.stored("eng/grid/c/1")
    stored.write_bytes(stored.read_bytes()[:-1])
    assert list(zarr.open_array(url)[:2]) == [1, 1]
    with pytest.raises(IntegrityError):
        zarr.open_array(url)[2:]


def test_the_analyst_example(cwd):
    require(find_spec("moto") and find_spec("duckdb"), "needs moto and duckdb")
    command = [sys.executable, ROOT / "examples" / "analyst_on_s3.py"]
    state = snapshot(os.environ["HACKEY_STATE_DIR"])
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")
    before, after = result.stdout.split("\nThe removal\n")
    assert "[('north', 100), ('south', 200)]" in before
    assert "sam reads 2 rows of sales/orders" in before and "sam is refused analytics" in before
    assert after.count("[('north', 110), ('south', 220)]") == 2
    assert "sam is refused sales/orders" in after and "Files rewritten: 1;" in after
    assert after.endswith("found in them: []\n")
    assert not snapshot(cwd) and snapshot(os.environ["HACKEY_STATE_DIR"]) == state
