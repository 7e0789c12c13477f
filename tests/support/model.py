"""A real vault beside a model of who should open what, and of people who forget nothing.

A *holder* is one key that someone has had. `check` holds the store against the promises of
docs/security.md, and against what `status` reports.
"""

from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import pytest
from fsspec.callbacks import Callback

from hackey_vault import AccessDenied, Authority, HackeyFileSystem
from hackey_vault.admin.recover import recover
from hackey_vault.format.header import HEADER_SIZE
from hackey_vault.format.offsets import SALT_END
from hackey_vault.identity import identity_file
from hackey_vault.upkeep.status import status
from hackey_vault.vault import manifests
from hackey_vault.vault.open import Vault

from . import Org
from .adversary import Coalition, Published, opens
from .faults import contents
from .forger import Fork

CLASSES = ("board", "eng", "finance", "audit")
PEOPLE = ("alice", "bob", "carol", "dave")
ADMINS = ("ann", "max")


class Model:
    def __init__(self, home, post_quantum=False):
        self._patch = pytest.MonkeyPatch()
        self._patch.setenv("HACKEY_STATE_DIR", str(home / "state"))
        self.published, self._serial, publish = Published(), 0, manifests.publish

        def overheard(backend, manifest, *more):
            self.published.add(manifest)
            return publish(backend, manifest, *more)

        self._patch.setattr(manifests, "publish", overheard)
        self.org = Org(home, post_quantum=post_quantum).with_story()
        self.store = Path(self.org.vault)
        self.under = {
            "board": [],
            "eng": ["board"],
            "finance": ["board"],
            "audit": ["eng", "finance"],
        }
        self.members = {
            name: {person: "writer"} for name, person in zip(CLASSES, PEOPLE, strict=True)
        }
        self.holder_of = dict(zip(PEOPLE, PEOPLE, strict=True))
        self.authority, self.admins, self.holders = "root", {}, {"root", *PEOPLE}
        self.devices = defaultdict(dict)
        """By the holder of a person's first key, those of their other devices by name."""
        self._identities = {}
        self.signed = set()
        self.sealed = set()
        """The classes that were retired after anyone last lost a right to them."""
        self._set_back = set()
        """The classes that a recovery may have cost their last checkpoint, or files in it."""
        self.files, self._backup = {}, None
        self._entitled = defaultdict(set)
        """By class and file key: who has had the class since that key was made."""
        self._is_exact = True
        """Whether no manifest was ever given up, so that `status` need not assume the worst."""
        self._ids = {self.fs()._vault.folder(name).keys.context: name for name in CLASSES}
        for name in CLASSES:
            self.write(name)
        self.back_up()

    def close(self):
        self._patch.undo()
        HackeyFileSystem.clear_instance_cache()

    # The model

    def _above(self, name):
        return {name}.union(*map(self._above, self.under[name]))

    def _having(self, name, *roles):
        people = (
            p for c in self._above(name) for p, role in self.members[c].items() if role in roles
        )
        firsts = [self.holder_of[person] for person in people]
        others = (holder for first in firsts for holder in self.devices[first].values())
        return {self.authority, *self.admins.values(), *firsts, *others}

    def readers(self, name):
        return self._having(name, "reader", "writer")

    def writers(self, name):
        return self._having(name, "writer")

    def _rights(self):
        return {name: (self.readers(name), self.writers(name)) for name in CLASSES}

    def admits_readers(self, name):
        return all(each in self.signed for each in CLASSES if name in self._above(each))

    def _name(self, prefix):
        self._serial += 1
        return f"{prefix}-{self._serial}"

    def _new_holder(self, person):
        self.holders.add(holder := self._name(person))
        return holder, self.org.key(holder)

    def fs(self, holder=None):
        return self.org.fs(holder or self.authority)

    def _acting_admin(self):
        """An admin if there is one, or else the authority."""
        return min(self.admins.values(), default=self.authority)

    def _admin(self, holder=None):
        return Authority(self.org.vault, **self.org.options(holder or self._acting_admin()))

    @contextmanager
    def _changing(self):
        """The model is edited inside. Whatever then lost a right is no longer sealed."""
        self._observe()
        before = self._rights()
        yield
        for name, (readers, writers) in before.items():
            if readers - self.readers(name) or writers - self.writers(name):
                self.sealed.discard(name)

    def _commit(self, change):
        """Whoever is said to have lost a class has."""
        keys = self.fs()._vault.manifest().hierarchy.people
        report = change.commit()
        by_key = {self.org.key(holder): holder for holder in self.holders}
        for people, classes in report.lost:
            for key in filter(None, (keys.get(name.removesuffix(" (old key)")) for name in people)):
                for name in classes:
                    assert not self._opens_present_epoch({by_key[key]}, name), f"{people} {name}"

    @contextmanager
    def _on(self, machine):
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HACKEY_STATE_DIR", str(self.org.home / self._name(machine)))
            yield patch

    @contextmanager
    def _on_own_machine(self, holder):
        """Unlike one that `_on` gives, it remembers all that it has seen in earlier steps."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("HACKEY_STATE_DIR", str(self.org.home / f"machine of {holder}"))
            yield

    def _fork(self, holder=None):
        return Fork(self.org, holder or self.authority, self._name("fork"))

    def _recover(self, **options):
        recover(Vault(self.fs()._vault.settings), **options)
        self._set_back.update(CLASSES)

    def write(self, name):
        path = f"{name}/d/{self._name('f')}"
        self.files[path] = path.encode()
        self.fs(min(self.writers(name))).pipe_file(path, self.files[path])

    def back_up(self):
        self._backup = self._fork(), dict(self.files)

    # The promises

    def _identity(self, holder):
        if holder not in self._identities:
            self._identities[holder] = identity_file.read(self.org.key_file(holder))
        return self._identities[holder]

    def _pool(self, holders):
        return Coalition(self.published, list(map(self._identity, holders)))

    def _opens_present_epoch(self, holders, name):
        keys = self.fs()._vault.folder(name).keys
        return keys.secret in self._pool(holders).epoch_secrets.get(keys.context, ())

    def _stored(self):
        """Each class with its stored files, versions and notes, other than folders' markers."""
        for context, name in self._ids.items():
            paths = self.store.glob(f"[cv]*/{context[16:].hex()}*/**/*")
            yield name, [p.read_bytes() for p in paths if p.is_file() and p.name[0] != "_"]

    def _observe(self):
        for name, files in self._stored():
            for stored in files:
                self._entitled[name, stored[HEADER_SIZE:SALT_END]]
        for (name, _), holders in self._entitled.items():
            holders |= self.readers(name)

    def _exposed(self):
        found = {}
        for name, files in self._stored():
            keys = self._pool(self.holders - self.readers(name)).file_keys(files)
            found[name] = sum(opens(keys, stored) for stored in files)
        return found

    def _check_status(self):
        exposed = self._exposed()
        for row in status(self.fs()._vault, None, Callback()):
            assert exposed[row.name] <= row.exposed + row.unverified, row
            if self._is_exact and not row.unverified:
                assert row.exposed or not exposed[row.name], row

    def check(self):
        self._observe()
        for name, files in self._stored():
            assert not self._opens_present_epoch(self.holders - self.readers(name), name), name
            by_outsiders = defaultdict(list)
            for stored in files:
                entitled = self._entitled[name, stored[HEADER_SIZE:SALT_END]]
                by_outsiders[frozenset(self.holders - entitled)].append(stored)
            for outsiders, theirs in by_outsiders.items():
                keys = self._pool(outsiders).file_keys(files)
                assert not any(opens(keys, stored) for stored in theirs), name
        self._check_status()
        self._check_nobody_is_stuck()

    def _check_nobody_is_stuck(self):
        """Whatever their machine has seen, each writer can write without `trust --reset`."""
        for holder in set().union(*map(self.writers, CLASSES)):
            path = f"{min(name for name in CLASSES if holder in self.writers(name))}/not stuck"
            with self._on_own_machine(holder):
                fs = self.fs(holder)
                fs.pipe_file(path, b"")
                fs.rm_file(path)

    def check_clients(self):
        """Each holder reads just their classes, whole, and writes just those that they may."""
        for holder in self.holders:
            fs = self.fs(holder)
            own = [name for name in CLASSES if holder in self.readers(name)]
            assert contents(fs) == {p: v for p, v in self.files.items() if p.split("/")[0] in own}
            for name in set(CLASSES) - {name for name in own if holder in self.writers(name)}:
                with pytest.raises(AccessDenied):
                    fs.pipe_file(f"{name}/refused", b"")
