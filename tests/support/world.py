"""A real vault beside a model of who should open what, and of people who forget nothing.

A *holder* is one key that someone has had. Each public method of `World` is one step, and `check`
holds the store against the promises of docs/security.md and against what `status` reports.
"""

import pickle
import shutil
from collections import defaultdict
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from fsspec.callbacks import Callback

from hackey_vault import AccessDenied, Authority, HackeyFileSystem, IntegrityError, UsageError
from hackey_vault.admin.recover import recover
from hackey_vault.folders.content import Staged
from hackey_vault.format.header import HEADER_SIZE, Attributes
from hackey_vault.format.offsets import SALT_END
from hackey_vault.identity import identity_file
from hackey_vault.identity.keys import PUBLIC_PREFIX, Identity, halves, to_text
from hackey_vault.keys.unlock import ClassKeys, epoch_secret
from hackey_vault.upkeep.status import status
from hackey_vault.vault import manifests, state
from hackey_vault.vault.open import Vault

from . import Org
from .adversary import Coalition, Published, opens
from .faults import contents, flipped
from .forger import Fork, SigningForger
from .inline import run

CLASSES = ("board", "eng", "finance", "audit")
PEOPLE = ("alice", "bob", "carol", "dave")
ADMINS = ("ann", "max")


class World:
    def __init__(self, home):
        self._patch = pytest.MonkeyPatch()
        self._patch.setenv("HACKEY_STATE_DIR", str(home / "state"))
        self._patch.setattr("os.fsync", lambda _: None)  # nothing here cuts the power
        self.published, self._serial, publish = Published(), 0, manifests.publish

        def overheard(backend, manifest, *more):
            self.published.add(manifest)
            return publish(backend, manifest, *more)

        self._patch.setattr(manifests, "publish", overheard)
        self.org = Org(home).with_story()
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
        self.signed = set()
        self.sealed = set()
        """The classes that were retired after anyone last lost a right to them."""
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
        return {self.authority, *self.admins.values(), *(self.holder_of[p] for p in people)}

    def readers(self, name):
        return self._having(name, "reader", "writer")

    def writers(self, name):
        return self._having(name, "writer")

    def _name(self, prefix):
        self._serial += 1
        return f"{prefix}-{self._serial}"

    def _new_holder(self, person):
        self.holders.add(holder := self._name(person))
        return holder, self.org.key(holder)

    def fs(self, holder=None):
        return self.org.fs(holder or self.authority)

    def _admin(self, holder=None):
        """An admin if there is one, or else the authority."""
        holder = holder or min(self.admins.values(), default=self.authority)
        return Authority(self.org.vault, **self.org.options(holder))

    @contextmanager
    def _changing(self):
        """The model is edited inside. Whatever then lost a right is no longer sealed."""
        self._observe()
        before = {name: (self.readers(name), self.writers(name)) for name in CLASSES}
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

    def _fork(self, holder=None):
        return Fork(self.org, holder or self.authority, self._name("fork"))

    def _recover(self, **options):
        recover(Vault(self.fs()._vault.settings), **options)

    # Changes

    def join(self, person, name, read_only=False):
        holder, key = self._new_holder(person) if person not in self.holder_of else (None, None)
        change = self._admin().change().add_member(person, name, key=key, read_only=read_only)
        if read_only and any(name in self._above(c) and c not in self.signed for c in CLASSES):
            with pytest.raises(UsageError, match="class sign"):
                change.commit()
            return
        with self._changing():
            self._commit(change)
            self.holder_of.setdefault(person, holder)
            self.members[name][person] = "reader" if read_only else "writer"

    def leave(self, person):
        if person in self.holder_of:
            with self._changing():
                self._commit(self._admin().change().remove_member(person))
                self._forget(person)

    def _forget(self, person):
        self.holder_of.pop(person, None)
        for members in self.members.values():
            members.pop(person, None)

    def rekey(self, person):
        if person in self.holder_of:
            with self._changing():
                holder, key = self._new_holder(person)
                self._commit(self._admin().change().replace_key(person, key))
                self.holder_of[person] = holder

    def unlink(self):
        if "finance" in self.under["audit"]:
            with self._changing():
                self._commit(self._admin().change().unlink("finance", "audit"))
                self.under["audit"].remove("finance")

    def rekey_and_apply_the_old_policy(self, person):
        policy = self.org.home / "policy.toml"
        policy.write_text(run(self.org, self.authority, "export").out)
        self.rekey(person)
        self._admin().apply(policy)

    def enrol_and_remove_the_authority(self):
        self._admin().change().add_member("boss", "eng", key=self.org.key(self.authority)).commit()
        self._commit(self._admin().change().remove_member("boss"))

    def enrol_half_a_key(self, person):
        """Its owner could sign as `person`, or they as its owner."""
        own, other = halves(Identity.generate().public_key), halves(self.org.key(person))
        change = (
            self._admin()
            .change()
            .add_member("x", "eng", key=to_text(PUBLIC_PREFIX, own[0] + other[1]))
        )
        with pytest.raises(UsageError, match="in part a key of"):
            change.commit()

    def sign(self, name):
        assert not self._admin().sign_class(name).errors
        self.signed.add(name)
        self.sealed.add(name)

    def retire(self):
        assert not self._admin().retire().errors
        self.sealed.update(CLASSES)
        assert self._exposed() == dict.fromkeys(CLASSES, 0)

    def reencrypt(self):
        assert not self.fs().reencrypt().errors
        assert self._exposed() == dict.fromkeys(CLASSES, 0)

    # Admins

    def appoint(self, person):
        """Or replace their key."""
        with self._changing():
            holder, key = self._new_holder(person)
            self._admin(self.authority).change().add_admin(person, key=key).commit()
            self.admins[person] = holder

    def dismiss(self, person, fork_length=0):
        """Meanwhile they run a fork, and feed it to one machine."""
        if person not in self.admins:
            return
        fork = self._fork(self.admins[person]).change(lambda c: c.rotate("audit"), fork_length)
        with self._changing():
            self._admin(self.authority).change().remove_admin(person).commit()
            del self.admins[person]
        real, trust = self._fork(), self._admin().trust
        fork.serve()
        with pytest.raises(IntegrityError):
            self.fs().ls("")
        with self._on("fed"):
            with pytest.raises(IntegrityError):
                HackeyFileSystem(self.store, **self.org.options(self.authority), trust=trust).ls("")
            self.fs().ls("")
            real.plant()
            self.write("eng")

    def claim(self, person):
        if person in self.admins:
            with self._changing():
                self._admin(self.admins[person]).claim()
                self.authority = self.admins.pop(person)
            self.back_up()  # an older one is the former authority's

    # Files

    def write(self, name):
        path = f"{name}/d/{self._name('f')}"
        self.files[path] = path.encode()
        self.fs(min(self.writers(name))).pipe_file(path, self.files[path])

    def move(self, source, target, leaver=None):
        """A folder of several files. After the first, someone is removed."""
        commit, folder = Staged.commit, f"{target}/{self._name('moved')}"
        for _ in range(2):
            self.write(source)

        def then_leave(staged, terms):
            commit(staged, terms)
            if staged.name.startswith(f"{folder}/"):
                self.leave(leaver)
                self._observe()

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Staged, "commit", then_leave)
            self.fs().mv(f"{source}/d", folder)
        self.files = {p.replace(f"{source}/d/", f"{folder}/"): v for p, v in self.files.items()}

    def leave_with_a_sync_tools_copy_about(self, person):
        own = self.store / self.fs()._vault.folder("audit").key(())
        self.write("audit")
        copy = shutil.copytree(own, f"{own} (conflicted copy)")
        self.leave(person)
        assert self.fs().reencrypt().errors
        self.check()
        shutil.rmtree(copy)

    def forge(self, name):
        """All who may not write try every key that they have, under every likely label."""
        pool_of = sorted(
            self.holders - (self.writers if name in self.signed else self.readers)(name)
        )
        keys = self.fs()._vault.folder(name).keys
        (row,) = status(self.fs()._vault, name, Callback())
        clients = [self.fs(), self.fs(max(self.readers(name)))]
        for holder in pool_of:
            held = self._pool({holder}).class_keys.get(keys.context, {})
            for key, record in sorted(held.items(), key=lambda each: each[1].epoch)[-2:]:
                forger = SigningForger.__new__(SigningForger)
                forger.org, forger.identity, forger.key = self.org, self._identity(holder), key
                forger.keys = ClassKeys(
                    keys.context, record, epoch_secret(key, keys.context, record.epoch)
                )
                forger.key_of = self.fs()._vault.folder(name).key
                for label in {record.epoch, keys.epoch, keys.epoch + 1}:
                    for plant in (forger.plant, forger.plant_signed):
                        stored = plant(("forged",), attributes=Attributes(), epoch=label)
                        for fs in clients:
                            with suppress(IntegrityError):
                                fs.cat_file(f"{name}/forged")
                                assert row.forgeable and name not in self.sealed, holder
                        (self.store / stored).unlink()

    # Storage misbehaves

    def back_up(self):
        self._backup = self._fork(), dict(self.files)

    def restore(self, reset=False):
        backup, self.files = self._backup[0], dict(self._backup[1])
        shutil.rmtree(self.store)
        shutil.copytree(backup.path, self.store)
        if reset:
            run(self.org, self.authority, "trust", "--reset")
        self._recover()
        self._mend()
        self.back_up()

    def _mend(self):
        for name in CLASSES:
            self._admin().adopt(name)

    def damage_the_newest_manifest(self):
        newest = self.store / manifests.positions(self.fs()._vault.store)[-1].key
        newest.write_bytes(flipped(newest.read_bytes(), -1))
        self._recover()

    def fork(self, length, leaver_here=None, leaver_there=None):
        fork = self._fork().change(lambda change: change.rotate("audit"), length)
        if leaver_there in self.holder_of:
            fork.change(lambda change: change.remove_member(leaver_there))
        self._admin().change().rotate("audit").commit()
        self.leave(leaver_here)
        fork.serve()
        with self._changing():
            self._recover()
            self._forget(leaver_there)
        self._is_exact = False

    def lose_another_machines_changes(self, leaver):
        """It rotated, wrote a file, and removed someone."""
        if leaver not in self.holder_of:
            return
        before = set(manifests.positions(self.fs()._vault.store))
        with self._on("laptop"):
            self._admin().change().rotate().commit()
            self.write("audit")
            self._observe()
            self._admin().change().remove_member(leaver).commit()
            for position in set(manifests.positions(self.fs()._vault.store)) - before:
                (self.store / position.key).write_bytes(b"damaged")
        with self._changing():
            self._recover(remove=[leaver])
            self._forget(leaver)
        self._is_exact = False
        self._check_status()
        self._mend()
        assert not self.fs().reencrypt().errors

    def _write_or_be_refused(self, open_fs, store):
        """What lands in a stale store must be closed to whoever was removed."""
        with suppress(IntegrityError):
            open_fs().pipe_file("audit/stale", b"stale")
            stored = (store / self.fs()._vault.folder("audit").key(("stale",))).read_bytes()
            outsiders = self._pool(self.holders - self.readers("audit"))
            assert not opens(outsiders.file_keys([stored]), stored)

    def write_to_a_copy_of_the_backup(self):
        copy = shutil.copytree(self._backup[0].path, self.org.home / self._name("copy"))
        options = self.org.options(self.authority)
        self._write_or_be_refused(lambda: HackeyFileSystem(copy, **options), copy)

    @contextmanager
    def _shown(self, fork):
        real = self._fork()
        fork.serve()
        yield
        real.serve()
        (self.store / self.fs()._vault.folder("audit").key(("stale",))).unlink(missing_ok=True)

    def leave_and_show_a_worker_a_fork(self, person):
        fork = self._fork().change(lambda change: change.rotate("board"), 2)
        self._admin().change().rotate("audit").commit()
        self.leave(person)
        sent, key = pickle.dumps(self.fs()), self.fs()._vault.folder("audit").key(("stale",))
        with self._shown(fork), self._on("worker"), suppress(IntegrityError):
            HackeyFileSystem.clear_instance_cache()
            pickle.loads(sent).pipe_file("audit/stale", b"stale")
            raise AssertionError(f"a worker wrote {key} on a fork")

    def leave_and_roll_back_a_machine_that_cannot_save_its_pin(self, person):
        before, trust = self._fork(), self._admin().trust
        home = self.org.home / self._name("read-only home")

        def client():
            options = {**self.org.options(self.authority), "skip_instance_cache": True}
            with self._on("unused") as patch:
                patch.setenv("HACKEY_STATE_DIR", str(home))
                return HackeyFileSystem(self.store, trust=trust, **options)

        client().ls("")
        self._admin().change().rotate("audit").commit()
        self.leave(person)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(state, "save", lambda *_: open(home / "missing" / "x"))  # noqa: SIM115
            client().ls("")
            with self._shown(before), pytest.raises(IntegrityError):
                client().pipe_file("audit/stale", b"stale")

    # The promises

    def _identity(self, holder):
        return identity_file.read(self.org.key_file(holder))

    def _pool(self, holders):
        return Coalition(self.published, list(map(self._identity, holders)))

    def _opens_present_epoch(self, holders, name):
        keys = self.fs()._vault.folder(name).keys
        return keys.secret in self._pool(holders).epoch_secrets.get(keys.context, ())

    def _stored(self):
        """Each class with its stored files, other than folders' markers."""
        for context, name in self._ids.items():
            paths = self.store.glob(f"classes/{context[16:].hex()}*/**/*")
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

    def check_clients(self):
        """Each holder reads just their classes, whole, and writes just those that they may."""
        for holder in self.holders:
            fs = self.fs(holder)
            own = [name for name in CLASSES if holder in self.readers(name)]
            assert contents(fs) == {p: v for p, v in self.files.items() if p.split("/")[0] in own}
            for name in set(CLASSES) - {name for name in own if holder in self.writers(name)}:
                with pytest.raises(AccessDenied):
                    fs.pipe_file(f"{name}/refused", b"")
