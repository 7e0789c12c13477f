"""The steps of a `World` in which storage is honest: changes, admins, the watcher and files."""

import json
import shutil
from contextlib import suppress

import pytest
from fsspec.callbacks import Callback

import hackey_vault
from hackey_vault import HackeyFileSystem, IntegrityError, UsageError
from hackey_vault.folders.writing import Staged
from hackey_vault.format.header import Attributes
from hackey_vault.identity.keys import PUBLIC_PREFIX, Identity, halves, to_text
from hackey_vault.keys.unlock import ClassKeys, epoch_secret
from hackey_vault.upkeep.status import status
from hackey_vault.vault import paths

from .adversary import opens
from .faults import problems
from .forger import SigningForger
from .inline import run
from .model import CLASSES, Model
from .patches import is_patched, patch_small_files
from .policies import PolicyFile, Watching
from .versions import keep, now


class HonestSteps(Model):
    # Changes

    def join(self, person, name, read_only=False):
        holder, key = self._new_holder(person) if person not in self.holder_of else (None, None)
        change = self._admin().change().add_member(person, name, key=key, read_only=read_only)
        with self._changing():
            self._commit(change)
            self.holder_of.setdefault(person, holder)
            self.members[name][person] = "reader" if read_only else "writer"

    def join_as_reader(self, person, name):
        self.join(person, name, read_only=True)

    demote = join_as_reader

    def _answer(self, holder, code):
        with self._on_own_machine(holder), pytest.MonkeyPatch.context() as patch:
            patch.setenv("HACKEY_CONFIG_DIR", str(self.org.home / self._name("config")))
            hackey_vault.join(code, key_file=self.org.key_file(holder))

    def join_by_invitation(self, name):
        guest, _ = self._new_holder("guest")
        self._answer(guest, self._admin().invite(guest, name))
        with self._changing():
            self._admin().admit()
            self.holder_of[guest], self.members[name][guest] = guest, "writer"

    def bring_in_a_device(self, person):
        device, _ = self._new_holder("device")
        self._answer(device, self.fs(first := self.holder_of[person]).invite_device(device))
        with self._changing():
            self._admin().admit()
            self.devices[first][device] = device

    def lose_a_device(self, person):
        """Its thief has brought another in, and has a third waiting."""
        self.bring_in_a_device(person)
        own = self.devices[self.holder_of[person]]
        stolen, (second, _), (third, _) = [*own][-1], *map(self._new_holder, ("thief", "thief"))
        self._answer(second, self.fs(stolen).invite_device(second))
        with self._changing():
            self._admin().admit()
            own[second] = second
        self._answer(third, self.fs(stolen).invite_device(third))
        with self._changing():
            self._admin().change().remove_device(person, stolen).commit()
            del own[stolen], own[second]
        self._admin().admit()

    def join_after_retiring(self, name):
        """Nobody has lost anything, so nothing is rewritten."""
        self.retire()
        self.join(self._name("guest"), name)
        assert self._admin().retire().rewritten == 0

    def leave(self, person):
        with self._changing():
            self._commit(self._admin().change().remove_member(person))
            self._forget(person)

    def leave_a_class_and_retire(self, person, name):
        """That seals every class that they can no longer read, or no longer write."""
        before = self._rights()
        with self._changing():
            run(self.org, self._acting_admin(), "member", "remove", person, name, "--retire")
            del self.members[name][person]
        self.sealed.update(each for each in CLASSES if self._rights()[each] != before[each])
        for each in CLASSES:
            self.forge(each)

    def _forget(self, person):
        self.holder_of.pop(person, None)
        for members in self.members.values():
            members.pop(person, None)

    def rekey(self, person):
        with self._changing():
            holder, key = self._new_holder(person)
            self._commit(self._admin().change().replace_key(person, key))
            self.holder_of[person] = holder

    def revoke_and_rekey(self, person):
        with self._changing():
            self._commit(self._admin().change().revoke_key(person))
            self.holder_of[person] = self._new_holder("nobody")[0]
        for name in CLASSES:
            assert not self._opens_present_epoch(self.holders - self.readers(name), name)
        self.holder_of[person] = holder = self._new_holder(person)[0]
        self._admin().change().replace_key(person, self.org.key(holder)).commit()

    def revoke_the_key_of_an_admin(self, person):
        """It stays an admin's, until someone runs the command that `status` gives."""
        self._admin(self.authority).change().add_admin(person).commit()
        self.admins[person] = self.holder_of[person]
        self.revoke_and_rekey(person)
        self.retire(is_all_well=False)
        (route,) = json.loads(run(self.org, self.authority, "status", "--json").out)["still_open"]
        with self._changing():
            run(self.org, self.authority, *route["command"].split()[1:])
            del self.admins[person]

    def leave_while_renamed(self, name, person):
        self._admin().change().rename_class(name, "renamed").commit()
        self._admin().change().remove_member(person).commit()
        self._admin().change().rename_class("renamed", name).commit()
        with self._changing():
            self._forget(person)

    def unlink(self):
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
        holder = self.holder_of[person]
        own, other = halves(Identity.generate().public_key), halves(self.org.key(holder))
        kem_key = getattr(self.org.key(holder), "kem_key", b"")  # which that half has signed
        key = to_text(PUBLIC_PREFIX, own[0] + other[1] + kem_key)
        change = self._admin().change().add_member("x", "eng", key=key)
        with pytest.raises(UsageError, match="in part a key of"):
            change.commit()

    def sign(self, name):
        assert not self._admin().sign_class(name).errors
        self.signed.add(name)
        self.sealed.add(name)

    def retire(self, is_all_well=True):
        assert not self._admin().retire().errors
        self.sealed.update(CLASSES)
        rows = status(self.fs()._vault, None, Callback())
        assert is_all_well == (not any(row.exposed or row.forgeable for row in rows))
        assert self._exposed() == dict.fromkeys(CLASSES, 0)

    def reencrypt(self):
        assert not self.fs().reencrypt().errors
        assert self._exposed() == dict.fromkeys(CLASSES, 0)

    def overwrite_and_delete_in_a_class_that_keeps_versions(self, name):
        """From here on, the checks cover its versions and notes as they do its files."""
        keep(self._admin(), name=name)
        self.write(name)
        fs, path = self.fs(min(self.writers(name))), list(self.files)[-1]
        then = now()
        fs.pipe_file(path, b"overwritten")
        fs.rm_file(path)
        assert fs.as_of(then).cat_file(path) == self.files.pop(path)

    def record_and_lose_a_file(self, name):
        """A loss stays until it is accepted. From here on, the checks cover checkpoints too."""
        keep(self._admin(), name=name)
        self.write(name)
        lost = self.fs().check(name)
        assert not lost or name in self._set_back, lost
        self._admin().record(name, accept=[name] if lost else [])
        self._set_back.discard(name)
        path, _ = self.files.popitem()
        folder, inside = paths.for_reading(self.fs()._vault, path)
        (self.store / folder.stored_path(inside)).unlink()
        self._admin().record(name)
        assert problems(self.fs(min(self.readers(name))), class_name=name) == [("missing", path)]
        self._admin().record(name, accept=path)
        assert not self.fs().check(name)

    def patch(self, name):
        """Write a file and patch it, and append to some of the class's older files too."""
        self._append(name, path := f"{name}/d/{self._name('log')}", b"start" * 400)
        for each in [each for each in self.files if each.startswith(f"{name}/")][-3:]:
            self._append(name, each, b"more")
        self._append(name, path, b"again")  # where versions are kept, the first edit is a rewrite
        assert is_patched(self.fs(), path) == (name not in self.signed)
        return path

    def patch_around_a_removal(self, person, name):
        path = self.patch(name)
        self.leave(person)
        self._append(name, path, b"after the removal")

    def _append(self, name, path, data):
        """No key of anyone who is outside the class now may open what has just been added."""
        with pytest.MonkeyPatch.context() as limits:
            patch_small_files(limits.setattr)
            with self.fs(min(self.writers(name))).open(path, "ab") as file:
                file.write(data)
        self.files[path] = self.files.get(path, b"") + data
        folder, inside = paths.for_reading(self.fs()._vault, path)
        stored = (self.store / folder.stored_path(inside)).read_bytes()
        assert not opens(self._pool(self.holders - self.readers(name)).file_keys([stored]), stored)

    # Admins

    def appoint(self, person):
        """Or replace their key."""
        with self._changing():
            holder, key = self._new_holder(person)
            self._admin(self.authority).change().add_admin(person, key=key).commit()
            self.admins[person] = holder

    def dismiss(self, person, fork_length=0):
        """Meanwhile they run a fork, and feed it to one machine."""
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
        with self._changing():
            self._admin(self.admins[person]).claim()
            self.authority = self.admins.pop(person)
        trust = self._admin().trust
        for holder in sorted(self.holders):
            with self._on_own_machine(holder):
                run(self.org, holder, "trust", trust)
        self.back_up()  # an older one is the former authority's

    # The watcher

    def _policy(self):
        """The vault as it is now, in a form that can be edited."""
        policy = PolicyFile(self.org)
        policy.people = {person: self.org.key(own) for person, own in self.holder_of.items()}
        for name, roles in self.members.items():
            policy.classes[name] = {
                "under": list(self.under[name]),
                "members": [person for person in roles if roles[person] == "writer"],
                "readers": [person for person in roles if roles[person] == "reader"],
                "signed": name in self.signed,
            }
        return policy

    def _watch(self, policy):
        """Start a watcher, let it finish all that a policy leads to, and return its log."""
        watching = Watching(self.org, self._acting_admin())
        watching.save(policy)
        watching.settle()
        watching.watcher._close()
        log = "\n".join(watching.lines)
        assert "will retry" not in log and "nothing changed" not in log, log
        return log

    def join_by_the_watcher(self, name):
        guest, key = self._new_holder("guest")
        policy = self._policy()
        policy.people[guest] = key
        policy.classes[name]["members"].append(guest)
        with self._changing():
            self._watch(policy)
            self.holder_of[guest], self.members[name][guest] = guest, "writer"

    def be_admitted_by_the_watcher(self, name, invited_to):
        """The policy decides the class, whatever the code says. A stranger's request stays out."""
        (guest, _), (stranger, _) = self._new_holder("guest"), self._new_holder("stranger")
        self._answer(guest, self._admin().invite(guest, invited_to))
        self._answer(stranger, self._admin().invite(stranger, name))
        policy = self._policy()
        policy.people[guest] = ""
        policy.classes[name]["members"].append(guest)
        with self._changing():
            assert f"{stranger} was not admitted" in self._watch(policy)
            self.holder_of[guest], self.members[name][guest] = guest, "writer"
        self._admin().change().remove_member(stranger).commit()

    def leave_by_the_watcher(self, person):
        with self._changing():
            self._forget(person)
            self._watch(self._policy())

    def show_the_watcher_the_old_policy(self, step, person):
        policy = self._policy()
        getattr(self, step)(person)
        assert "held back" in self._watch(policy)

    def sign_by_the_watcher(self, name):
        """Every former member plants a file first. It signs only if none of those can count."""
        policy, outsiders = self._policy(), self.holders - self.readers(name)
        policy.classes[name]["signed"] = True
        planted = [
            forger.plant((self._name("planted"),)) for _, forger in self._forgers(name, outsiders)
        ]
        before = [(self.store / stored).read_bytes() for stored in planted]
        log = self._watch(policy)
        for stored, forged in zip(planted, before, strict=True):
            assert (self.store / stored).read_bytes() == forged, "the watcher rewrote a forgery"
            (self.store / stored).unlink()
        if "signing stopped" in log:  # what the keys of another branch made counts as damaged
            log = self._watch(policy)
        if self.fs()._vault.manifest().record(name).is_fully_signed:
            self.signed.add(name)
            self.sealed.add(name)
        else:
            assert "held back: signing" in log, log
            assert not (name in self.sealed and self._is_exact)

    # Files

    def move(self, source, target, leaver=None):
        """A folder of several files. After the first, someone is removed."""
        commit, folder = Staged.commit, f"{target}/{self._name('moved')}"
        for _ in range(2):
            self.write(source)

        def then_leave(staged, terms):
            commit(staged, terms)
            if staged.name.startswith(f"{folder}/") and leaver in self.holder_of:
                self.leave(leaver)
                self._observe()

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(Staged, "commit", then_leave)
            self.fs().mv(f"{source}/d", folder)
        self.files = {p.replace(f"{source}/d/", f"{folder}/"): v for p, v in self.files.items()}

    def move_to_another_store_and_back(self):
        admin = self._admin()
        admin.move(self.org.home / self._name("store"))
        with pytest.raises(OSError, match="has moved"):
            self.fs().pipe_file("eng/left behind", b"")
        admin.move(self.org.vault)

    def leave_with_a_sync_tools_copy_about(self, person):
        own = self.store / self.fs()._vault.folder("audit").stored_path(())
        self.write("audit")
        copy = shutil.copytree(own, f"{own} (conflicted copy)")
        self.leave(person)
        assert self.fs().reencrypt().errors
        self.check()
        shutil.rmtree(copy)

    def _forgers(self, name, holders):
        """Each of these holders, with each of the last two keys of a class that they can derive."""
        folder = self.fs()._vault.folder(name)
        context = folder.keys.context
        for holder in sorted(holders):
            held = self._pool({holder}).class_keys.get(context, {})
            for key, record in sorted(held.items(), key=lambda each: each[1].epoch)[-2:]:
                forger = SigningForger.__new__(SigningForger)
                forger.org, forger.identity, forger.key = self.org, self._identity(holder), key
                forger.keys = ClassKeys(context, record, epoch_secret(key, context, record.epoch))
                forger.key_of = folder.stored_path
                yield holder, forger

    def forge(self, name):
        """All who may not write try every key that they have, under every likely label."""
        outsiders = self.holders - (self.writers if name in self.signed else self.readers)(name)
        epoch = self.fs()._vault.folder(name).keys.epoch
        (row,) = status(self.fs()._vault, name, Callback())
        clients = [self.fs(), self.fs(max(self.readers(name)))]
        for holder, forger in self._forgers(name, outsiders):
            for label in {forger.keys.epoch, epoch, epoch + 1}:
                for plant in (forger.plant, forger.plant_signed):
                    stored = plant(("forged",), attributes=Attributes(), epoch=label)
                    for fs in clients:
                        with suppress(IntegrityError):
                            fs.cat_file(f"{name}/forged")
                            assert row.forgeable and name not in self.sealed, holder
                    (self.store / stored).unlink()
