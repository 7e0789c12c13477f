"""The way back from a newest manifest that is damaged, deleted, rolled back or forked.

The vault continues from the newest manifest that can be proved, with the removals of any other
branch, under a number above every lost one. Skipped and disputed numbers get no digest, so a client
that has pinned any of them accepts the new manifest.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, field

from ..errors import AccessDenied, IntegrityError, UsageError, VaultError
from ..identity.names import normal_name
from ..keys.draft import Draft
from ..keys.hierarchy import known_name
from ..keys.history import Event
from ..keys.issue import Orphan, issue
from ..keys.manifest import Manifest, first_manifest
from ..keys.plan import Plan, plan_change
from ..stores.backend import Backend
from ..upkeep import layout
from ..vault import manifests
from ..vault.manifests import Position
from ..vault.open import Vault
from .branches import carry_removals
from .evidence import Evidence, nothing_left
from .orphans import adoptable
from .publish import new_entry
from .review import baseline, review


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
    new_charter: bool = False
    lost_charter: bool = False
    """Whether a charter was lost. Since it may have removed any admin, all are removed."""
    review: list[str] = field(default_factory=list)
    """As in `Report`."""
    features: list[str] = field(default_factory=list)
    mended: list[str] = field(default_factory=list)
    """The directories of the store that get a missing copy of a manifest back."""

    @property
    def renews_keys(self) -> bool:
        return bool(self.lost or self.restored or self.merged or self.new_charter)


def recover(
    vault: Vault,
    *,
    after: int = 0,
    after_charter: int = 0,
    remove: Collection[str] = (),
    drop_roster: bool = False,
    dry_run: bool = False,
    announce: Callable[[Recovery], None] = lambda _: None,
) -> Recovery:
    """`remove` names people to leave out. `announce` gets the plan, and may stop it by raising."""
    remove = [normal_name(person, "person") for person in remove]
    store, evidence = vault.store, Evidence(vault, remove)
    base, adopted = _what_is_left(vault, evidence, drop_roster)
    asked = Position(after_charter, after)
    last, agreed = evidence.last(asked), evidence.agreed(base)
    in_the_way = evidence.in_the_way(base, agreed)
    is_stored = any(each and each.digest == base.digest for each in evidence.stored.values())
    result = Recovery(
        base=base.number if evidence.base else 0,
        lost=evidence.lost(last.number),
        set_aside=[position.number for position in in_the_way],
        adopted=list(adopted),
        restored=bool(evidence.base) and not is_stored,
        merged=[branch.number for branch in evidence.branches],
        lost_charter=evidence.lost_charter(last, asked),
    )
    draft = _draft(base, evidence, adopted, remove)
    if result.lost_charter:
        draft.admins.clear()
    result.new_charter = (
        result.lost_charter or draft.admins != base.charter.keys or not evidence.has_charter()
    )
    if result.new_charter and not evidence.is_authority:
        raise AccessDenied(
            "this recovery would cross a charter, or remove an admin, which only the vault's "
            "authority can do; choose its identity with --as or --key-file"
        )
    if remove and not result.renews_keys and not _is_rerun(base, remove):
        raise UsageError("no change was lost; remove people with `hackey member remove`")
    if result.renews_keys:  # whoever the lost manifests let in knows the base's keys
        draft.rotate()
    plan = plan_change(base, draft, vault.identity.public_key, new_charter=result.new_charter)
    _describe(result, store, base, plan)
    announce(result)
    if dry_run:
        return result

    # The rest stay until the new manifest is in place: a rerun needs their numbers, and clients
    # that have no pin would meanwhile take an older one for the newest.
    planted = [at for at in in_the_way if at.charter > last.charter or at.number > last.number]
    for position in planted:
        manifests.set_aside(store, position)
    newest = base
    if result.renews_keys or adopted:
        events = _opening_events(result, evidence, last.number) + plan.rotation.events
        entry = new_entry(last.number + 1, "command", events, plan.rotation.lost)
        charter = None
        if result.new_charter:
            number = vault.pins.spend_charter(base.vault_id, last.charter + 1)
            charter = plan.charter(evidence.earlier(number - 1, asked), entry.number)
        newest = issue(
            vault.identity, base, plan.hierarchy, plan.rotation, entry, adopted, agreed, charter
        )
        if not manifests.publish(store, newest):
            raise VaultError("the vault changed during the recovery; run `hackey recover` again")
        vault.published(newest, evidence.digests)
        result.manifest = newest.number
    manifests.finish_charter(store, newest)
    for position in in_the_way:
        if position not in planted:
            manifests.set_aside(store, position)
    if newest.charter.number and not manifests.has_signpost(store, newest):
        _put_signpost(vault, newest)
    return result


def _what_is_left(
    vault: Vault, evidence: Evidence, drop_roster: bool
) -> tuple[Manifest, dict[str, Orphan]]:
    """The manifest to build on, and the classes of which it lacks all but the files."""
    store, identity = vault.store, vault.identity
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
    return base, adopted


def _describe(result: Recovery, store: Backend, base: Manifest, plan: Plan) -> None:
    rotation = plan.rotation
    members = (person for person, held in plan.hierarchy.classes_of.items() if held)
    result.people = sorted({*members, *plan.admins})
    result.changes = [str(event) for event in rotation.events if event.action != "rotate"]
    result.changes += rotation.notes
    result.review = review(store, base, plan)
    result.features = sorted(rotation.features - base.features)
    if base.charter.number and not manifests.has_signpost(store, base):
        result.mended.append(manifests.MANIFESTS_DIR)


def _opening_events(result: Recovery, evidence: Evidence, last: int) -> list[Event]:
    """What tells members, and any later recovery, that this one was made."""
    if result.lost or result.merged or result.lost_charter:
        merges = (Event("merge", str(end.number), end.digest.hex()) for end in evidence.branches)
        return [Event("recover", str(last)), *merges]
    return [Event("restore", str(last))] if result.restored else []


def _draft(
    base: Manifest, evidence: Evidence, adopted: Iterable[str], remove: Collection[str]
) -> Draft:
    draft = Draft(base.hierarchy, base.charter.keys)
    for branch, entries in evidence.branches.items():
        carry_removals(draft, base, branch, entries)
    for name in adopted:
        draft.add_class(name)
    events = (event for entry in base.history() for event in entry.events)
    known = {event.subject for event in events if event.action in ("add person", "add admin")}
    for person in remove:
        draft.admins.pop(known_name(person, "person", {*known, *draft.admins, *draft.people}), None)
        if person in draft.people:
            draft.remove_member(person)
    return draft


def _is_rerun(base: Manifest, remove: Collection[str]) -> bool:
    return base.is_first and all(
        p not in {*base.charter.admins, *base.hierarchy.people} for p in remove
    )


def _put_signpost(vault: Vault, newest: Manifest) -> None:
    first = newest if newest.is_first else baseline(vault.store, newest, newest.charter.number)
    if first is None:
        raise IntegrityError(
            f"{manifests.charter_key(newest.charter.number)} is missing or altered; restore it, "
            "or have the authority start a new charter with `hackey recover --after-charter "
            f"{newest.charter.number}`"
        )
    manifests.put_signpost(vault.store, first)
