"""A transaction belongs to the thread or task that began it, and to those that work for it."""

import asyncio
import gzip
import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from .tools import tool

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def elsewhere(work):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(work).result()


def write_every_way(fs, folder, tmp_path):
    (tmp_path / "local").write_bytes(b"x")
    fs.pipe_file(f"{folder}/pipe_file", b"x")
    fs.pipe({f"{folder}/pipe{number}": b"x" for number in range(3)})
    fs.put([str(tmp_path / "local")] * 2, [f"{folder}/put1", f"{folder}/put2"])
    fs.copy("audit/source", f"{folder}/copy")
    fs.touch(f"{folder}/touch")
    for mode in ("w", "w+"):
        with fs.open(f"{folder}/{mode}", mode) as file:
            file.write("x")
    return 10


def check_a_rollback_spares_other_threads(fs, tmp_path):
    fs.pipe_file("audit/source", b"x")
    with ThreadPoolExecutor(1) as peer, ThreadPoolExecutor(1) as owner:
        peer.submit(int).result()
        transaction = owner.submit(fs.start_transaction).result()
        owner.submit(write_every_way, fs, "eng/mine", tmp_path).result()
        count = write_every_way(fs, "eng/theirs/main", tmp_path)
        count += peer.submit(write_every_way, fs, "eng/theirs/peer", tmp_path).result()
        assert len(fs.find("eng")) == count
        owner.submit(transaction.complete, commit=False).result()
    assert len(fs.find("eng/theirs")) == len(fs.find("eng")) == count


def test_a_rollback_spares_other_threads(fs, tmp_path):
    check_a_rollback_spares_other_threads(fs, tmp_path)


def test_also_where_one_call_uses_many_threads(s3_org, tmp_path):
    check_a_rollback_spares_other_threads(s3_org.fs("bob"), tmp_path)


@pytest.mark.parametrize("run", [lambda work: work(), elsewhere], ids=["main", "other"])
def test_threads_started_inside_join_it_except_with_pipe(fs, tmp_path, run):
    def work():
        with pytest.raises(KeyError), fs.transaction:
            with fs.transaction:
                elsewhere(lambda: write_every_way(fs, "eng/dropped", tmp_path))
            raise KeyError
        with fs.transaction:
            elsewhere(lambda: write_every_way(fs, "eng/kept", tmp_path))
            assert len(fs.ls("eng/kept")) == 5

    fs.pipe_file("audit/source", b"x")
    with pytest.warns(RuntimeWarning, match="not saved: eng/dropped/put. and 4 more"):
        run(work)
    at_once = ["pipe0", "pipe1", "pipe2", "pipe_file", "touch"]
    assert fs.ls("eng/dropped") == [f"eng/dropped/{name}" for name in at_once]
    assert list(fs.cat("eng/kept/[cpw]*").values()) == [b"x"] * 9


def test_an_older_pool_works_for_the_main_thread(fs):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        with fs.transaction:
            pool.submit(fs.write_text, "eng/a", "text").result()
            assert not fs.ls("eng")
    assert fs.cat("eng/a") == b"text"


def test_a_helper_that_is_late_is_not_cut_short(fs):
    with fs.transaction:
        kept = elsewhere(lambda: fs.open("eng/kept", "wb"))
        kept.write(b"half")
    with pytest.raises(KeyError), fs.transaction:
        dropped = elsewhere(lambda: fs.open("eng/dropped", "wb"))
        raise KeyError
    assert not fs.ls("eng")
    with kept, pytest.warns(RuntimeWarning, match="not saved: eng/dropped"), dropped:
        kept.write(b" and half")
    assert fs.cat("eng/*") == {"eng/kept": b"half and half"}


def test_a_thread_that_could_work_for_two_joins_neither(fs):
    with ThreadPoolExecutor(1) as other, fs.transaction:
        other.submit(fs.start_transaction).result()
        elsewhere(lambda: fs.write_text("eng/a", "text"))
        assert fs.ls("eng") == ["eng/a"]
        other.submit(fs.end_transaction).result()


@pytest.mark.parametrize("run", [lambda work: work(), elsewhere], ids=["main", "other"])
def test_the_threads_of_arrow_and_dask_join_it(fs, run):
    arrow, datasets, dask = tool("pyarrow"), tool("pyarrow.dataset"), tool("dask")
    table = arrow.table({"key": [1, 2, 3], "value": [4, 5, 6]})

    def work():
        with fs.transaction:
            options = {"format": "parquet", "partitioning": ["key"], "filesystem": fs}
            datasets.write_dataset(table, "eng/table", **options)
            dask.delayed(fs.pipe_file)("eng/piped", b"").compute(scheduler="threads")
            assert not fs.find("eng")

    run(work)
    assert len(fs.find("eng")) == 4


def test_another_thread_can_end_it(fs):
    fs.start_transaction()
    fs.touch("eng/a")
    elsewhere(fs.end_transaction)
    fs.touch("eng/b")
    assert fs.ls("eng") == ["eng/a", "eng/b"]


def test_a_commit_takes_only_its_own(fs):
    def commit():
        with fs.transaction:
            fs.pipe_file("eng/theirs", b"")

    with fs.transaction:
        fs.pipe_file("eng/before", b"")
        elsewhere(commit)
        fs.pipe_file("eng/after", b"")
        assert fs.ls("eng") == ["eng/theirs"]
    assert len(fs.ls("eng")) == 3


def test_tasks_are_apart_too(fs):
    async def work(name, both):
        with fs.transaction:
            await both.wait()
            await asyncio.to_thread(fs.pipe_file, f"eng/{name}", b"")
            await both.wait()
            if name == "fails":
                raise KeyError

    async def main():
        both = asyncio.Barrier(2)
        await asyncio.gather(work("fails", both), work("ends", both), return_exceptions=True)

    asyncio.run(main())
    assert fs.ls("eng") == ["eng/ends"]


def test_zarr_joins_the_transaction_of_its_caller(org):
    zarr, fs = tool("zarr"), org.fs("bob")
    store = zarr.storage.FsspecStore.from_mapper(fs.get_mapper("eng/z"))
    store.fs = type(store.fs)(fs, asynchronous=True)
    array = zarr.create_array(store, shape=(4,), chunks=(2,), dtype="i4")
    with pytest.raises(KeyError), fs.transaction:
        array[:] = 1
        raise KeyError
    array[:2] = 2
    assert list(array[:]) == [2, 2, 0, 0]


def test_a_forked_child_is_not_in_it(org):
    fs = org.fs("bob")
    with fs.transaction:
        fs.pipe_file("eng/parent", b"")
        child = multiprocessing.get_context("fork").Process(target=fs.touch, args=["eng/child"])
        child.start()
        child.join()
        assert fs.ls("eng") == ["eng/child"]
    assert len(fs.ls("eng")) == 2


def test_one_inside_another(fs):
    with fs.transaction:
        fs.touch("eng/1")
        with fs.transaction:
            fs.touch("eng/2")
        with pytest.raises(KeyError), fs.transaction:
            fs.touch("eng/failed")
            raise KeyError
        fs.touch("eng/3")
        assert not fs.ls("eng")
    assert fs.ls("eng") == ["eng/1", "eng/2", "eng/3"]


def test_the_other_spellings(fs):
    fs.start_transaction()
    fs.touch("eng/1")
    assert not fs.ls("eng")
    fs.end_transaction()
    with fs.start_transaction():
        fs.touch("eng/2")
    fs.transaction.start()
    fs.touch("eng/dropped")
    fs.transaction.complete(commit=False)
    held = fs.open("eng/3", "wb", autocommit=False)
    held.close()
    with fs.transaction:
        pass
    assert fs.ls("eng") == ["eng/1", "eng/2"]
    held.commit()
    fs.touch("eng/4")
    assert len(fs.ls("eng")) == 4


def test_exits(fs):
    with pytest.raises(SystemExit), fs.transaction:
        fs.touch("eng/kept")
        sys.exit(0)
    with pytest.warns(RuntimeWarning, match="not saved"), pytest.raises(SystemExit), fs.transaction:
        fs.touch("eng/dropped")
        sys.exit(1)
    assert fs.ls("eng") == ["eng/kept"]


def test_a_file_left_open_is_saved_whole(fs):
    with fs.transaction:
        fs.open("eng/a", "w").write("text")
        fs.open("eng/b", "w", compression="gzip").write("packed")
    assert (fs.cat("eng/a"), gzip.decompress(fs.cat("eng/b"))) == (b"text", b"packed")
    with pytest.warns(RuntimeWarning, match="eng/c was still open"), fs.transaction:
        fs.open("eng/c", "wb").write(b"bare")
    assert fs.cat("eng/c") == b"bare"
