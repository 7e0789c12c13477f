"""What Dask can send, log or use as a key holds references and no secret."""

import base64
import pickle
import shutil
from importlib.util import find_spec

import fsspec
import pytest

from hackey_vault import Authority, HackeyFileSystem, IntegrityError
from hackey_vault.identity import identity_file

from ...support import require, snapshot
from ...support.machines import machine  # noqa: F401


@pytest.fixture
def unlocked(org):
    fs = HackeyFileSystem(org.vault, key_file=org.key_file("bob"))
    fs.pipe("eng/a", b"the plain content")
    return fs


def secrets_in(data, org, fs):
    identity = identity_file.read(org.key_file("bob"))
    with fs.open("eng/a") as file:
        file_key = file._file.header.file_key
    secrets = {
        "seed": identity.seed,
        "identity": identity.secret_text().encode(),
        "class key": fs.lend("eng")[-32:],
        "name key": fs._vault.folder("eng").keys.name_key,
        "file key": file_key,
        "content": b"plain content",
    }
    forms = (bytes, base64.b64encode, lambda b: b.hex().encode(), lambda b: repr(b)[2:-1].encode())
    return {name for name, secret in secrets.items() for form in forms if form(secret) in data}


def test_pickles_tokens_json_and_reprs_hold_no_secret(org, unlocked):
    require(find_spec("dask"), "needs dask")
    import cloudpickle
    from dask.base import tokenize

    fs = unlocked
    with fs.open("eng/a") as file:
        file.read(4)
        things = [fs, fs.cat_file, file, fs.get_mapper("eng"), fsspec.core.OpenFile(fs, "eng/a")]
        shown = [dumps(each) for each in things for dumps in (pickle.dumps, cloudpickle.dumps)]
        texts = [*map(repr, things), *map(tokenize, things), fs.to_json(), repr(vars(fs))]
    shown += [text.encode() for text in texts]
    assert not secrets_in(b"".join(shown), org, fs)
    assert secrets_in(pickle.dumps(fs.lend("eng")), org, fs) == {"class key"}


def test_a_pickle_carries_what_the_sender_trusts(org, monkeypatch):
    for name, value in org.env("bob").items():
        monkeypatch.setenv(name, value)
    fs = fsspec.filesystem("hackey")
    newest = org.change().rotate("eng").commit().manifest
    sent = pickle.dumps(fs)
    for name, value in org.env("carol").items():
        monkeypatch.setenv(name, value + "-elsewhere")
    assert pickle.loads(sent).storage_options == {
        "vault": org.vault,
        "key_file": org.key_file("bob"),
        "trust": org.fingerprint,
        "min_manifest": newest,
        "seen": f"{fs.fsid}:{fs._vault.manifest().digest.hex()}",
    }


@pytest.mark.parametrize("found", ["another vault", "forked"])
def test_a_worker_with_no_pins_takes_no_other_history(org, unlocked, machine, found):  # noqa: F811
    machine("laptop")
    other = Authority(org.home / "other", **org.options("root"))
    if found == "forked":
        shutil.copytree(org.vault, org.home / "other")
    else:
        other.init()
        other.change().add_class("eng").add_member("bob", "eng", key=org.key("bob")).commit()
    other.change().rotate().commit()

    machine()
    org.change().remove_member("dave").commit()
    sent = pickle.dumps(unlocked)
    machine("scheduler")
    forwarded = pickle.dumps(pickle.loads(sent))
    org.change().rotate().commit()
    assert pickle.loads(forwarded).cat("eng/a") == b"the plain content"

    shutil.rmtree(org.vault)
    shutil.copytree(org.home / "other", org.vault)
    for name in ("as long as the sender's", "longer"):
        machine(name)
        before = snapshot(org.vault)
        for each in (sent, forwarded):
            with pytest.raises(IntegrityError, match=found):
                pickle.loads(each).pipe_file("eng/b", b"for the sender's vault")
        assert snapshot(org.vault) == before
        assert "eng" in org.fs("bob").ls(""), "only the pickle tells them apart"
        Authority(org.vault, **org.options("root")).change().rotate().commit()


def test_two_people_never_share_a_token(org, monkeypatch):
    require(find_spec("dask"), "needs dask")
    from dask.base import tokenize

    tokens = []
    for person in ("bob", "carol", "bob"):
        monkeypatch.setenv("HACKEY_KEY_FILE", org.key_file(person))
        tokens.append(tokenize(fsspec.filesystem("hackey", vault=org.vault)))
    assert tokens[0] == tokens[2] != tokens[1]
