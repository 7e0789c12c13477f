"""`hackey doctor`, and the warning of `init`. test_servers.py has what each real server gives."""

import json
import os

import pytest

from hackey_vault.stores.probe import _TRIALS

from ..support import hackey, snapshot
from ..support.s3_wire import module_wire, refusal, wire  # noqa: F401
from ..support.story import here

# ruff: noqa: F811


def results(*arguments, **options):
    printed = here("doctor", "--json", *arguments, **options).out
    return {each.pop("check"): each for each in json.loads(printed)}


def lacking(env):
    return {name for name, found in results(env=env).items() if name in _TRIALS and not found["ok"]}


def test_a_disk_gives_every_guarantee_and_is_left_as_it_was(org):
    before = snapshot(org.vault)
    found = results(env=org.env("bob"))
    assert all(found[name]["ok"] for name in found.keys() - {"keyring", "FUSE"})
    assert {"atomic create", "conditional delete", "permissions", "FUSE"} <= found.keys()
    assert found["identity"]["detail"] == org.key("bob")
    assert snapshot(org.vault) == before


def test_it_needs_no_store_and_finds_the_keyring(keyring_env):
    assert "no OS keyring" in results()["keyring"]["detail"]
    shown = hackey("doctor", env=keyring_env).out
    assert "yes  keyring: identities: none yet" in shown and "pass --vault" in shown


def test_it_says_what_fuse_lacks():
    found = results(env={"PATH": os.devnull})["FUSE"]
    assert not found["ok"] and "fusermount3" in found["detail"]


def test_a_missing_folder_is_a_failure_and_is_not_made(tmp_path):
    found = results("--vault", tmp_path / "typo", code=1)["store"]
    assert "there is no folder" in found["detail"] and not (tmp_path / "typo").exists()


def test_wrong_permissions(org):
    os.chmod(org.manifests()[-1], 0o600)
    assert "check --repair" in results("--vault", org.vault)["permissions"]["detail"]
    os.chmod(org.vault, 0o777)
    here("check", "--repair", env=org.env())
    assert "anyone" in results("--vault", org.vault)["permissions"]["detail"]


@pytest.fixture
def on_s3(bucket, wire, org):
    return {**org.env(), "HACKEY_VAULT": f"s3://{bucket}/new", "AWS_ENDPOINT_URL": wire.endpoint}


@pytest.mark.parametrize("how", ["ignores", "refuses"])
def test_a_server_without_conditions_is_found_out(on_s3, wire, s3, bucket, how):
    def meddle(request):
        for name in ("If-None-Match", "If-Match") * (request.method != "GET"):
            if how == "refuses" and name in request.headers:
                return refusal(501, "NotImplemented")
            del request.headers[name]
        return None

    wire.meddle = meddle
    assert "lacks an atomic create" in here("init", env=on_s3).err
    assert lacking(env=on_s3) == {name for name in _TRIALS if "cond" in name} | {"atomic create"}
    assert "one admin or watcher" in " ".join(here("doctor", env=on_s3).out.split())
    assert s3.find(bucket) == [f"{bucket}/new/manifests/000000000001"]


def test_listings_that_lag_are_found_out(on_s3, wire):
    nothing = b"<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>"
    answer = 200, [("Content-Length", len(nothing))], nothing
    wire.meddle = lambda request: answer if request.kind == "LIST" else None
    assert "fresh listings" in lacking(env=on_s3)


def test_a_reader_is_told_that_nothing_was_probed(on_s3, wire):
    wire.meddle = lambda request: refusal(403, "AccessDenied") if request.method == "PUT" else None
    found = results(env=on_s3)
    assert "cannot write" in found["permissions"]["detail"] and not found.keys() & _TRIALS.keys()


def test_init_warns_on_a_store_that_only_looks_first(org, tmp_path):
    url = f"dir://other::file://{tmp_path}"
    assert "lacks an atomic create" in here("init", "--vault", url, env=org.env()).err
    assert "Warning" not in here("init", "--vault", tmp_path / "disk", env=org.env()).err
