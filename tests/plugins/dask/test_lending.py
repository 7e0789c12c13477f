"""Lending keys to workers that have no identity, on a cluster with real TLS."""

import json
import os
import subprocess
import sys

import pytest

import hackey_dask
from hackey_vault import AccessDenied, IdentityError, UsageError, generate_identity
from hackey_vault.admin.retire import start_signing
from hackey_vault.identity import identity_file

from ...support.cluster import Cluster, away_from_workers, wait_until
from ...support.manual import python_blocks, run_block
from ...support.signing import make_signed

FILES = {"board/a": b"board", "eng/a": b"eng", "finance/a": b"finance", "audit/a": b"audit"}


@pytest.fixture(scope="module")
def _cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster"), "tls", log_level="debug") as cluster:
        yield cluster


@pytest.fixture
def cluster(_cluster):
    return _cluster.with_workers(2)


@pytest.fixture
def fs(org):
    org.fs().pipe(FILES)
    return away_from_workers(org, "alice")


def reading(cluster, fs, path):
    """What the workers get: content, or the type of the error."""
    results = cluster.on_each_worker(fs.cat_file, path)
    return {each if isinstance(each, bytes) else type(each) for each in results}


def loans_known_to(cluster):
    def on_scheduler(dask_scheduler):
        return [*dask_scheduler.plugins, *dask_scheduler.worker_plugins, *dask_scheduler.handlers]

    names = cluster.client.run_on_scheduler(on_scheduler)
    for plugins in cluster.client.run(lambda dask_worker: list(dask_worker.plugins)).values():
        names = [*names, *plugins]
    return {name for name in names if "hackey" in name}


def test_only_the_named_class_is_lent_and_only_inside_the_block(cluster, fs):
    assert reading(cluster, fs, "eng/a") == {IdentityError}
    with pytest.raises(ZeroDivisionError), hackey_dask.lend(cluster.client, fs, ["eng"]):
        assert reading(cluster, fs, "eng/a") == {b"eng"}
        assert cluster.on_each_worker(fs.ls, "") == [["eng"]] * 2
        for path in ("board/a", "finance/a", "audit/a"):
            assert reading(cluster, fs, path) == {AccessDenied}
        cluster.client.submit(fs.pipe, "eng/b", b"from a worker").result()
        assert len(loans_known_to(cluster)) == 1
        raise ZeroDivisionError
    assert fs.cat("eng/b") == b"from a worker"
    assert reading(cluster, fs, "eng/a") == {IdentityError}
    assert not loans_known_to(cluster)


def test_overlapping_loans_end_one_at_a_time(cluster, fs):
    with hackey_dask.lend(cluster.client, fs, "eng"):
        with hackey_dask.lend(cluster.client, fs, ["eng", "audit"]):
            assert reading(cluster, fs, "audit/a") == {b"audit"}
        assert reading(cluster, fs, "audit/a") == {AccessDenied}
        assert reading(cluster, fs, "eng/a") == {b"eng"}


def test_a_loan_does_not_outlast_a_rotation(cluster, fs, org):
    with hackey_dask.lend(cluster.client, fs, ["eng"]):
        org.change().remove_member("bob").commit()
        for error in cluster.on_each_worker(fs.pipe, "eng/b", b"under the old key"):
            assert isinstance(error, AccessDenied) and "again after each rotation" in str(error)
    with hackey_dask.lend(cluster.client, fs, ["eng"]):
        assert reading(cluster, fs, "eng/a") == {b"eng"}
    assert not fs.exists("eng/b")


@pytest.mark.parametrize(
    ("classes", "error"),
    [([], UsageError), (["eng", "finance"], AccessDenied), (["egn"], FileNotFoundError)],
)
def test_a_loan_that_cannot_be_made_lends_nothing(cluster, org, classes, error):
    with pytest.raises(error), hackey_dask.lend(cluster.client, org.fs("bob"), classes):
        pass
    assert not loans_known_to(cluster)


def test_a_worker_that_joins_has_the_keys_before_its_first_task(cluster, fs):
    with hackey_dask.lend(cluster.client, fs, ["eng"]):
        for worker in cluster.live_workers():
            worker.kill()
            worker.wait()
        wait_until(lambda: not cluster.worker_pids())
        waiting = cluster.client.submit(fs.cat_file, "eng/a")
        cluster.with_workers(2)
        assert waiting.result() == b"eng"
    assert "got none" not in cluster.logs()


def test_a_worker_without_tls_gets_nothing(cluster, fs):
    plain = None
    try:
        with hackey_dask.lend(cluster.client, fs, ["eng"]):
            plain = cluster.start_worker("tcp")
            cluster.with_workers(3)
            assert reading(cluster, fs, "eng/a") == {b"eng", IdentityError}
        refusal = pytest.raises(UsageError, match=r"tcp://127\.0\.0\.1:\d+ does not use it")
        with refusal, hackey_dask.lend(cluster.client, fs, ["eng"]):
            pass
    finally:
        if plain:
            plain.kill()
            plain.wait()


def test_the_loan_ends_when_the_lender_is_killed(cluster, fs, org):
    program = (
        "import sys, distributed, fsspec, hackey_dask\n"
        "client = distributed.Client(sys.argv[1])\n"
        "with hackey_dask.lend(client, fsspec.filesystem('hackey'), ['eng']):\n"
        "    print('lent', flush=True)\n"
        "    input()"
    )
    with subprocess.Popen(
        [sys.executable, "-c", program, cluster.address],
        env={**os.environ, **cluster.env, **org.env("bob")},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    ) as lender:
        try:
            assert lender.stdout.readline() == b"lent\n"
            assert reading(cluster, fs, "eng/a") == {b"eng"}
        finally:
            lender.kill()
    wait_until(lambda: not loans_known_to(cluster))
    assert reading(cluster, fs, "eng/a") == {IdentityError}


def test_no_key_reaches_the_scheduler_a_log_or_a_disk(cluster, org):
    seed = identity_file.read(org.key_file("alice")).seed
    org.fs().pipe(FILES)
    fs = away_from_workers(org, "alice")
    key, decoy = fs.lend(["eng"])[-32:], os.urandom(32)

    def held(dask_scheduler):
        plugins = [vars(plugin) for plugin in dask_scheduler.plugins.values()]
        return repr([dask_scheduler.worker_plugins, plugins, dask_scheduler.get_events()])

    with hackey_dask.lend(cluster.client, fs, ["eng"]):
        assert reading(cluster, fs, "eng/a") == {b"eng"}
        seen = cluster.client.run_on_scheduler(held)
    cluster.client.run(len, decoy)
    files = [path for path in cluster.home.rglob("*") if path.is_file()]
    seen += "".join(path.read_text("latin-1") for path in files)

    def shows(secret):
        as_logged = repr(secret)[2:-1].replace("\\'", "'")
        forms = (secret.hex(), secret.decode("latin-1"), as_logged)
        return any(form in seen or form in seen.replace("\\'", "'") for form in forms)

    assert shows(decoy), "the debug log should hold whatever passes through the scheduler"
    assert not shows(key) and not shows(seed)


@pytest.mark.parametrize("command", ["reencrypt", "check"])
def test_the_command_lends_when_asked_to(cluster, org, command):
    # Workers on this machine can read the file, but have no passphrase for it.
    file = org.home / "erin.key"
    key = generate_identity(file=file, passphrase="correct horse")
    org.fs().pipe(FILES)
    org.change().add_member("erin", "board", key=key).remove_member("bob").commit()
    env = {**cluster.env, "HACKEY_KEY_FILE": str(file), "HACKEY_PASSPHRASE": "correct horse"}
    arguments = (command, "eng", "--json", "--scheduler", cluster.address)
    if command == "reencrypt":
        assert "--lend" in org.run("root", *arguments, env=env, code=3).err
    result = json.loads(org.run("root", *arguments, "--lend", env=env).out)
    if command == "reencrypt":
        assert result == {"rewritten": 1, "current": 0, "errors": []}
    assert not loans_known_to(cluster)


def test_workers_retire_with_a_loan_but_cannot_sign_with_one(cluster, org, fs):
    org.change().remove_member("bob").commit()
    org.fs().pipe_file("eng/b", b"b")
    authority = org.authority
    os.unlink(org.key_file("root"))  # it has been read here, and workers must not find it
    with hackey_dask.connect(cluster.client, lend=(fs, ["eng"])) as executor:
        result = authority.retire("eng", executor=executor)
    assert (result.rewritten, result.current, list(result.floors)) == (1, 1, ["eng"])
    start_signing(authority._vault, "eng", dry_run=False)
    with (
        hackey_dask.connect(cluster.client, lend=(fs, ["eng"])) as executor,
        pytest.raises(AccessDenied, match=r"cannot write: .* the identity of a writer"),
    ):
        authority.retire("eng", executor=executor)


def test_workers_sign_for_a_writer_and_only_read_for_a_reader(cluster, org):
    bob, kim = make_signed(org).fs("bob"), org.fs("kim")
    cluster.client.submit(bob.pipe_file, "eng/a", b"eng").result()
    assert reading(cluster, kim, "eng/a") == {b"eng"}
    assert cluster.on_each_worker(kim.signer, "eng/a") == ["bob"] * 2
    for refused in cluster.on_each_worker(kim.pipe_file, "eng/a", b"kim's"):
        assert isinstance(refused, AccessDenied) and "kim may only read eng" in str(refused)


@pytest.mark.parametrize("heading", python_blocks("data.md", start="## Dask"))
def test_the_manual(cluster, org, heading, monkeypatch):
    import dask
    import pandas as pd

    table = pd.DataFrame({"region": ["north", "south", "north"], "amount": [1, 2, 4]})
    with org.fs().open("eng/sales/0.parquet", "wb") as file:
        table.to_parquet(file)
    org.change().remove_member("bob").commit()
    for name, value in org.env("alice").items():
        monkeypatch.setenv(name, value)
    places = {"s3://bucket/vault": org.vault, "tls://scheduler:8786": cluster.address}
    with dask.config.set(cluster.settings):
        names = run_block(python_blocks("data.md", start="## Dask")[heading], places)
    if "totals" in names:
        assert names["totals"].to_dict() == {"north": 5, "south": 2}
    else:
        assert (names["result"].rewritten, names["result"].errors) == (1, [])
