"""The way back from a newest manifest that is damaged, deleted, rolled back or forked.

The vault continues from the newest manifest that can be proved, with the removals of any other
branch, under a number above every lost one. Skipped and disputed numbers get no digest, so a client
that has pinned any of them accepts the new manifest.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from ..errors import IntegrityError, UsageError, VaultError
from ..keys.draft import Draft
from ..keys.hierarchy import known_name
from ..keys.history import Event
from ..keys.issue import issue
from ..keys.manifest import Manifest, first_manifest
from ..keys.rotation import plan_rotation
from ..keys.twins import keep_to_the_truth
from ..upkeep import layout
from ..vault import manifests
from ..vault.open import Vault
from .branches import carry_removals
from .evidence import Evidence, nothing_left
from .orphans import adoptable
from .publish import new_entry


@dataclass
class Recovery:
    """What a recovery did or, after a dry run, would do."""

    base: int
    """The manifest that it carries on from, or 0 if there was none."""
    lost: list[int] = field(default_factory=list)
    """The first and last number of the manifests whose changes cannot be known, if any."""
    set_aside: list[int] = field(default_factory=list)
    adopted: list[str] = field(default_factory=list)
    """New classes, each for a directory of files that no class owned."""
    people: list[str] = field(default_factory=list)
    """Everyone who has access afterwards."""
    manifest: int | None = None
    """The number of the new manifest; None if nothing was published."""
    restored: bool = False
    """Whether the store had lost the base, so that it came from this machine's copy."""
    merged: list[int] = field(default_factory=list)
    """The newest manifest of each other branch. Its removals are kept, and its grants are not."""
    changes: list[str] = field(default_factory=list)
    """How the classes and people come to differ from the base's."""

    @property
    def renews_keys(self) -> bool:
        return bool(self.lost or self.restored or self.merged)


def recover(
    vault: Vault,
    *,
    after: int = 0,
    remove: Collection[str] = (),
    drop_roster: bool = False,
    dry_run: bool = False,
    announce: Callable[[Recovery], None] = lambda _: None,
) -> Recovery:
    """`remove` names people to leave out. `announce` gets the plan, and may stop it by raising."""
    store, identity, evidence = vault.store, vault.identity, Evidence(vault)
    directories = layout.class_directories(vault)
    # With no manifest left, the vault's id in the pin is enough to derive its files' keys.
    base = evidence.base or first_manifest(
        identity, evidence.vault_id, new_entry(1, "command", [Event("init")])
    )
    adopted = adoptable(store, layout.unowned(directories, base), identity, base)
    files = (item for key in directories for item in store.walk(key) if layout.may_hold_data(item))
    if not (evidence.stored or any(files)) or not (evidence.base or adopted):
        raise nothing_left(store)
    if not (evidence.base or drop_roster):
        raise IntegrityError(
            f"{nothing_left(store)}. Failing that, --drop-roster saves the files, "
            "but drops every class's name and place, and every person"
        )

    last, agreed = evidence.last_number(after), evidence.agreed(base)
    in_store = [each.digest for each in evidence.stored.values() if each]
    result = Recovery(
        base=base.number if evidence.base else 0,
        lost=evidence.lost(last),
        set_aside=[
            number
            for number, each in evidence.stored.items()
            if not (each and each.led_to(base) and number <= agreed)
        ],
        adopted=list(adopted),
        restored=evidence.base is not None and base.digest not in in_store,
        merged=[branch.number for branch in evidence.branches],
    )
    if remove and not result.renews_keys:
        raise UsageError("no change was lost; remove people with `hackey member remove`")
    draft = _draft(base, evidence.branches, adopted, remove)
    if result.renews_keys:  # whoever the lost manifests let in knows the base's keys
        draft.rotate()
    hierarchy = draft.finish()
    rotation = plan_rotation(base.hierarchy, hierarchy, draft.rotated)
    keep_to_the_truth(rotation, base.hierarchy, hierarchy, {"the authority": identity.public_key})
    result.people = sorted(person for person, classes in hierarchy.classes_of.items() if classes)
    result.changes = [str(event) for event in rotation.events if event.action != "rotate"]
    result.changes += rotation.notes
    announce(result)
    if dry_run:
        return result

    # The rest stay until the new manifest is in place: a rerun needs their numbers, and clients
    # that have no pin would meanwhile take an older one for the newest.
    for number in result.set_aside:
        if number > last:
            manifests.set_aside(store, number)
    if result.renews_keys or adopted:
        merged = evidence.branches
        events = [Event("merge", str(each.number), each.digest.hex()) for each in merged]
        if result.renews_keys:
            events.insert(0, Event("recover" if result.lost or merged else "restore", str(last)))
        entry = new_entry(last + 1, "command", events + rotation.events, rotation.lost)
        manifest = issue(identity, base, hierarchy, rotation, entry, adopted, agreed)
        if not manifests.publish(store, manifest):
            raise VaultError("the vault changed during the recovery; run `hackey recover` again")
        vault.adopt(manifest, evidence.digests)
        result.manifest = manifest.number
    for number in result.set_aside:
        if number <= last:
            manifests.set_aside(store, number)
    return result


def _draft(
    base: Manifest, branches: list[Manifest], adopted: Iterable[str], remove: Collection[str]
) -> Draft:
    draft, history = Draft(base.hierarchy), base.history()
    shared = {entry.encode() for entry in history}
    for branch in branches:
        unshared = [entry for entry in branch.history() if entry.encode() not in shared]
        carry_removals(draft, base, branch, unshared)
    for name in adopted:
        draft.add_class(name)
    known = {
        event.subject for entry in history for event in entry.events if event.action == "add person"
    }
    for person in remove:
        if (name := known_name(person, "person", known)) in draft.people:
            draft.remove_member(name)
    return draft
