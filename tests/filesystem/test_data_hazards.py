"""What Hugging Face and Dask do that the manual warns of, and what it advises in its place.

If a test here fails, the library has changed, and so should the warning in docs/data.md.
"""

import warnings
from datetime import UTC, datetime

import pytest

from ..support import snapshot
from .tools import tool

URL = "hackey://eng/animals.csv"


@pytest.fixture
def fs(org, monkeypatch):
    for name, value in org.env("bob").items():
        monkeypatch.setenv(name, value)
    return org.fs("bob")


@pytest.fixture
def cache(tmp_path):
    return tmp_path / "cache"


@pytest.fixture
def load(fs, cache, tmp_path, monkeypatch):
    """Returns the rows that `load_dataset` gives for the URL. The library is offline."""
    for name in ("HF_HUB_OFFLINE", "HF_DATASETS_OFFLINE", "HF_HUB_DISABLE_TELEMETRY"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("HF_HOME", str(tmp_path / "home"))
    datasets, files = tool("datasets"), tool("datasets.utils.file_utils")
    assert datasets.config.HF_HUB_OFFLINE
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", cache)
    monkeypatch.setattr(datasets.config, "DOWNLOADED_DATASETS_PATH", cache / "downloads")

    # Offline, it refuses to fetch any URL, even that of a vault on this disk.
    refuse = files._raise_if_offline_mode_is_enabled
    monkeypatch.setattr(
        files, "_raise_if_offline_mode_is_enabled", lambda why: why.endswith(URL) or refuse(why)
    )

    def load(**options):
        rows = datasets.load_dataset("csv", data_files=URL, split="train", **options)
        return [row["animal"] for row in rows]

    return load


def holders_of(secret, folder):
    return [name for name, content in snapshot(folder).items() if content and secret in content]


def test_load_dataset_keeps_plaintext_and_serves_stale_rows_and_we_warn(fs, load, cache):
    fs.pipe_file(URL, b"animal\nwalrus\n")
    with pytest.warns(RuntimeWarning, match="unencrypted.*streaming=True"):
        assert load() == ["walrus"]
    assert holders_of(b"walrus", cache)
    fs.pipe_file(URL, b"animal\nheron\n")
    assert load() == ["walrus"]


def test_streaming_does_neither_and_no_other_download_warns(fs, load, tmp_path):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Hugging Face")
        for animal in ("walrus", "heron"):
            fs.pipe_file(URL, f"animal\n{animal}\n".encode())
            assert load(streaming=True) == [animal]
        assert not holders_of(b"walrus", tmp_path) + holders_of(b"heron", tmp_path)
        fs.get_file(URL, tmp_path / "animals.incomplete")


@pytest.fixture
def dd(fs):
    dd = tool("dask.dataframe")
    with tool("dask").config.set(scheduler="synchronous"):
        dd.from_dict({"n": [1, 2, 3]}, npartitions=2).to_parquet("hackey://eng/table")
        yield dd


def rows(dd, url):
    return sorted(dd.read_parquet(url).compute()["n"])


def test_dask_deletes_the_table_that_it_is_reading_and_versions_bring_it_back(org, fs, dd):
    org.change().keep_versions("30d").commit()
    before = datetime.now(UTC)
    with pytest.raises(FileNotFoundError):
        (dd.read_parquet("hackey://eng/table") * 2).to_parquet("hackey://eng/table", overwrite=True)
    assert fs.find("eng/table") == []
    org.fs("bob").restore_version("eng/table", at=before)
    assert rows(dd, "hackey://eng/table") == [1, 2, 3]


def test_dask_can_write_a_new_folder_that_then_takes_the_name(fs, dd):
    (dd.read_parquet("hackey://eng/table") * 2).to_parquet("hackey://eng/table.new")
    fs.rm("eng/table", recursive=True)
    fs.mv("eng/table.new", "eng/table", recursive=True)
    assert rows(dd, "hackey://eng/table") == [2, 4, 6]


def test_dask_refuses_when_given_plain_paths_and_the_filesystem(fs, dd):
    table = dd.read_parquet("eng/table", filesystem=fs)
    with pytest.raises(ValueError, match="Cannot overwrite a path that you are reading"):
        table.to_parquet("eng/table", filesystem=fs, overwrite=True)
    assert rows(dd, "hackey://eng/table") == [1, 2, 3]
