"""A transfer whose local side holds the vault's own store."""

from pathlib import Path

import pytest

from hackey_vault import UsageError

from ..support import Org, snapshot


@pytest.fixture
def org(tmp_path):
    (tmp_path / "home" / "vault-notes").mkdir(parents=True)
    (tmp_path / "home" / "vault-notes" / "a").write_text("a")
    (tmp_path / "link").symlink_to("home")
    return Org(tmp_path, tmp_path / "home" / "vault").with_story()


def test_put_skips_the_store_and_says_so(org):
    result = org.run("bob", "put", "-r", ".", "eng/home", cwd=org.home / "home")
    assert result.err.count(f"skipped {org.vault}, which is the vault's own store") == 1
    assert org.fs().find("eng", withdirs=True)[2:] == [
        "eng/home/vault-notes",
        "eng/home/vault-notes/a",
    ]


@pytest.mark.parametrize("source", ["link/", "home/**", "home/vault/manifests", "home/vault"])
def test_by_whichever_name_it_is_reached(org, caplog, source):
    org.fs().put(f"{org.home}/{source}", "eng/x", recursive=True)
    assert [path.rpartition("/")[2] for path in org.fs().find("eng")] == ["a"] * (
        "vault" not in source
    )
    assert "own store" in caplog.text


def test_a_stored_file_that_is_named_is_taken(org):
    org.fs().put(str(org.manifests()[0]), "eng/manifest")
    assert org.fs().cat("eng/manifest") == org.manifests()[0].read_bytes()


def test_get_writes_no_plaintext_into_the_store(org):
    fs = org.fs()
    fs.pipe({"eng/home/vault/lock": b"secret", "eng/home/b": b"b"})
    before = snapshot(org.vault)
    assert "own store" in org.run("bob", "get", "eng/home/b", ".", cwd=org.vault, code=2).err
    org.run("bob", "get", "-r", "eng/home/.", org.home / "link", code=2)
    assert (org.home / "home" / "b").read_text() == "b"
    (org.home / "into").symlink_to(Path(org.vault, "lock"))
    for target in (f"{org.vault}/new/b", org.home / "into"):
        with pytest.raises(UsageError, match="own store"):
            fs.get_file("eng/home/b", target)
    assert snapshot(org.vault) == before
