"""A throwaway organisation, and other helpers that many tests share."""

import os
import sys
from pathlib import Path

import pytest

from hackey_vault import Authority, HackeyFileSystem, generate_identity
from hackey_vault.identity.keys import PUBLIC_PREFIX, halves, to_text
from hackey_vault.vault import paths

from . import warm

pytest.register_assert_rewrite(f"{__name__}.contract")

ROOT = Path(__file__).parents[2]
HACKEY = [sys.executable, "-m", "hackey_vault"]


def require(present, reason):
    """Skip a test whose part is missing, except in CI, where that is a failure."""
    if not present:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


def hackey(*arguments, code=0, env=None, input=b"", **options):
    """Run the command as a real process. `out` and `err` are its output as text."""
    result = warm.python([*HACKEY[1:], *arguments], {**os.environ, **(env or {})}, input, **options)
    result.out = result.stdout.decode(errors="surrogateescape")
    result.err = result.stderr.decode(errors="surrogateescape")
    assert "Traceback" not in result.err and "HACKEY_DEBUG" not in result.err, result.err
    assert code is None or result.returncode == code, (result.returncode, result.err)
    return result


class Org:
    """A new vault. Each person gets an identity file when first named; "root" is the authority."""

    def __init__(self, home, vault=None, target_options=None, made_by=None, post_quantum=False):
        """`made_by` is a past release, for a vault that lacks the features of a new one."""
        self.home = Path(home)
        self.vault = str(vault or self.home / "vault")
        self.target_options = target_options
        self._keys, self.is_post_quantum = {}, post_quantum
        self._kind = {"post_quantum": True} if post_quantum else {}
        self.authority = Authority(self.vault, **self.options("root"))
        if made_by:
            program = "import hackey_vault; print(hackey_vault.Authority().init())"
            self.fingerprint = made_by.python("-c", program, env=self.env()).out.strip()
        else:
            self.fingerprint = self.authority.init(**self._kind)

    def with_story(self):
        """board (alice) over eng (bob) and finance (carol), and audit (dave) under both."""
        change = self.change().add_class("board")
        change.add_class("eng", under=["board"]).add_class("finance", under=["board"])
        change.add_class("audit", under=["eng", "finance"])
        for person, name in zip(
            ("alice", "bob", "carol", "dave"), ("board", "eng", "finance", "audit"), strict=True
        ):
            change.add_member(person, name, key=self.key(person))
        change.commit()
        return self

    def change(self):
        return self.authority.change()

    def key(self, person):
        if person not in self._keys:
            file = self.home / f"{person}.key"
            key = generate_identity(file=file, **self._kind)
            if self.is_post_quantum:  # past releases import this module too, and lack this
                from hackey_vault.identity.public_key import long_key_in

                key = long_key_in(key)  # which is equal to the roster's text
            self._keys[person] = key
        return self._keys[person]

    def key_file(self, person):
        self.key(person)
        return str(self.home / f"{person}.key")

    def options(self, person):
        return {"key_file": self.key_file(person), "target_options": self.target_options}

    def fs(self, person="root"):
        """A new client, which shares nothing with the others but the pin."""
        return HackeyFileSystem(self.vault, **self.options(person), skip_instance_cache=True)

    def env(self, person="root"):
        return {"HACKEY_VAULT": self.vault, "HACKEY_KEY_FILE": self.key_file(person)}

    def run(self, person, *arguments, env=None, **options):
        return hackey(*arguments, env={**self.env(person), **(env or {})}, **options)

    def stored(self, path):
        """Where a plain path lies in a local store."""
        folder, inside = paths.for_reading(self.fs()._vault, path)
        return Path(self.vault, folder.stored_path(inside))

    def manifests(self):
        return sorted(Path(self.vault, "manifests").iterdir())


def in_full(key):
    """One of `Org.key`'s, as its owner would send it."""
    kem_key = getattr(key, "kem_key", None)
    return to_text(PUBLIC_PREFIX, b"".join(halves(key)) + kem_key) if kem_key else key


def snapshot(root):
    """Each path below a local folder, with its content, symlink target, or None for a folder."""
    found = {}
    for folder, folders, files in os.walk(root):
        for path in (Path(folder, name) for name in folders + files):
            name = str(path.relative_to(root))
            if path.is_symlink():
                found[name] = os.readlink(path)
            else:
                found[name] = None if path.is_dir() else path.read_bytes()
    return found
