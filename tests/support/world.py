"""What can happen to a vault. Each public method is one step, and keeps the model up with it.

The steps here are those in which storage misbehaves.
"""

import errno
import pickle
import re
import shutil
from contextlib import contextmanager, suppress

import pytest

from hackey_vault import HackeyFileSystem, IntegrityError
from hackey_vault.vault import manifests, state

from .adversary import opens
from .faults import flipped
from .honest_steps import HonestSteps
from .inline import run
from .model import CLASSES


class World(HonestSteps):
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
            if (
                any(self.store.glob("versions/*"))
                and self.fs().reencrypt(name, dry_run=True).retired
            ):
                run(self.org, self.authority, "versions", "purge", name, "--yes")  # never adopted
            class_id = self.fs()._vault.manifest().record(name).id.hex()
            for stored in self.store.glob(f"checkpoints/{class_id}/*"):
                if any(stored.name in each.detail for each in self.fs().check(name)):
                    purge = "versions", "purge", name, "--id", stored.name, "--yes"
                    run(self.org, self.authority, *purge)  # as `check` advises

    def damage_the_newest_manifest(self):
        newest = self.store / manifests.positions(self.fs()._vault.store)[-1].key
        newest.write_bytes(flipped(newest.read_bytes(), -1))
        self._recover()

    def fork(self, length, leaver_here=None, leaver_there=None):
        fork = self._fork().change(lambda change: change.rotate("audit"), length)
        if leaver_there:
            fork.change(lambda change: change.remove_member(leaver_there))
        self._admin().change().rotate("audit").commit()
        if leaver_here:
            self.leave(leaver_here)
        fork.serve()
        with self._changing():
            self._recover()
            self._forget(leaver_there)
        self._is_exact = False

    def lose_another_machines_changes(self, leaver):
        """It rotated, wrote a file, and removed someone."""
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

    def _hide_a_removal(self, person):
        """Only one machine sees it, and writes nothing from then on. Return its proof."""
        before, proof = self._fork(), self.org.home / self._name("proof")
        with self._on("laptop"):
            self._admin().change().remove_member(person).commit()
        with self._on_own_machine(self.authority):
            self.fs().ls("")
            before.serve()
            with pytest.raises(IntegrityError):
                self.fs().pipe_file("audit/stale", b"stale")
            run(self.org, self.authority, "trust", "--export", proof)
        for _ in range(2):  # the vault goes on without it, so that it is on a shorter branch
            self._admin().change().rotate("audit").commit()
        self._is_exact = False
        return proof

    def recover_a_hidden_removal_from_a_proof(self, person):
        with self._changing():
            proof = self._hide_a_removal(person)
            run(self.org, self._acting_admin(), "recover", "--proof", proof, "--yes")
            self._forget(person)

    def overrule_a_hidden_removal(self, person):
        """They stay, and the machine that saw them go must write again all the same."""
        command = self.org, self.authority, "recover", "--proof", self._hide_a_removal(person)
        plan = run(*command, "--dry-run")
        (ending,) = set(re.findall(r"ending ([0-9a-f]{12})", plan.out + plan.err))
        run(*command, "--overrule", ending, "--yes")
        assert person in self.fs()._vault.manifest().hierarchy.people

    def leave_and_serve_a_recovery_that_storage_kept(self, person):
        """Storage provokes a recovery and lets it fail, and serves it after the removal."""
        newest, kept = manifests.positions(self.fs()._vault.store)[-1], []
        junk = self.store / newest._replace(number=newest.number + 20).key

        def keep(_, manifest, *__):
            self.published.add(manifest)
            kept.append(manifest)
            raise OSError(errno.ENOSPC, "No space left on device")

        junk.write_bytes(b"junk")
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(manifests, "publish", keep)
            with pytest.raises(OSError, match="No space"):
                self._recover()
        junk.unlink()
        self.leave(person)
        self._check_nobody_is_stuck()  # by which every machine sees the removal
        served = self.store / manifests.Position.of(kept[0]).key
        served.parent.mkdir(exist_ok=True)
        served.write_bytes(kept[0].data)
        with pytest.raises(IntegrityError):
            self.fs().pipe_file("audit/stale", b"stale")
        self._recover()
        self._is_exact = False

    def _write_or_be_refused(self, open_fs, store):
        """What lands in a stale store must be closed to whoever was removed."""
        with suppress(IntegrityError):
            open_fs().pipe_file("audit/stale", b"stale")
            stored = (store / self.fs()._vault.folder("audit").stored_path(("stale",))).read_bytes()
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
        (self.store / self.fs()._vault.folder("audit").stored_path(("stale",))).unlink(
            missing_ok=True
        )

    def leave_and_show_a_worker_a_fork(self, person):
        fork = self._fork().change(lambda change: change.rotate("board"), 2)
        self._admin().change().rotate("audit").commit()
        self.leave(person)
        sent, key = (
            pickle.dumps(self.fs()),
            self.fs()._vault.folder("audit").stored_path(("stale",)),
        )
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
