"""With no identity given, a copy of a named vault opens as that vault does."""

import os
import pickle
import shutil

import pytest

from hackey_vault import HackeyFileSystem, generate_identity

from ..support import Org, hackey
from ..support.inline import inline


@pytest.fixture
def backup(org, tmp_path, monkeypatch):
    monkeypatch.setenv("HACKEY_CONFIG_DIR", str(tmp_path / "config"))
    org.fs().pipe("eng/a", b"kept")
    inline("vault", "add", "work", org.vault, "--key-file", org.key_file("bob"))
    return shutil.copytree(org.vault, tmp_path / "backup")


def test_a_backup_opens_though_the_vault_is_gone(org, backup, tmp_path):
    (tmp_path / "other").mkdir()
    other = Org(tmp_path / "other")
    inline("vault", "add", "home", other.vault, "--key-file", other.key_file("root"))
    shutil.rmtree(org.vault)
    assert inline("get", "eng/a", "-", "--vault", backup).out == "kept"
    assert org.key_file("bob") in inline("whoami", "--vault", backup).out
    assert HackeyFileSystem(backup).cat("eng/a") == b"kept"
    assert org.key_file("bob").encode() in pickle.dumps(HackeyFileSystem(backup)._vault)


def test_where_it_is_unclear_the_message_says_what_to_pass(org, backup, tmp_path):
    to_pass = f"`--key-file {org.key_file('bob')}`, which you use for work"
    for words in (["key", "show"], ["init"]):
        said = inline(*words, env={"HACKEY_VAULT": tmp_path / "new"}, code=1).err
        assert to_pass in said and "keygen" not in said
    inline("vault", "add", "admin", org.vault, "--key-file", org.key_file("root"))
    said = inline("ls", "--vault", backup, code=1).err
    assert to_pass in said and "which you use for admin" in said and "keygen" not in said
    os.unlink(org.key_file("bob"))
    assert "keygen" not in inline("ls", code=1).err


def test_an_identity_that_is_kept_with_a_fingerprint_serves_no_other_vault(org, backup, tmp_path):
    inline("vault", "add", "work", org.vault, "--trust", org.fingerprint)
    (tmp_path / "other").mkdir()
    other = Org(tmp_path / "other")
    other.change().add_class("eng").add_member("bob", "eng", key=org.key("bob")).commit()
    assert "--key-file" in inline("put", "-", "eng/a", "--vault", other.vault, code=1).err
    assert inline("cat", "eng/a", "--vault", backup).out == "kept"


def test_no_passphrase_is_asked_for_another_vaults_key(org, backup, tmp_path):
    generate_identity(file=tmp_path / "locked", passphrase="secret")
    inline("vault", "add", "home", tmp_path / "home", "--key-file", tmp_path / "locked")
    assert inline("cat", "eng/a", "--vault", backup, typed="\n").out == "kept"


def test_the_keyring_comes_first_if_the_vault_lists_its_identity(org, backup, keyring_env):
    key = hackey("keygen", "kim", env=keyring_env).out.strip()
    org.change().add_member("kim", "finance", key=key).commit()
    assert hackey("cat", "eng/a", "--vault", backup, env=keyring_env).out == "kept"
    assert hackey("ls", "--vault", org.vault, env=keyring_env).out == "audit/\nfinance/\n"


def test_a_secret_given_for_an_identity_is_to_be_saved_in_a_file(org):
    secret = (org.home / "bob.key").read_text().split()[-1]
    for words, env in (
        (["--key-file", secret], {}),
        ([f"--as={secret}"], {}),
        ([], {"HACKEY_IDENTITY": secret}),
        ([], {"HACKEY_KEY_FILE": secret}),
    ):
        said = inline("ls", "--vault", org.vault, *words, env=env, code=2).err
        assert "save it in a file" in said and secret not in said
