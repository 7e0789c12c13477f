"""The way back from a newest manifest that is damaged, deleted, rolled back or forked.

`trust/recovery.py` makes the plan. This gathers its evidence, says what it is, and carries it out.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from ..errors import AccessDenied, IntegrityError, UsageError, VaultError
from ..identity.keys import fingerprint
from ..identity.names import normal_name
from ..keys import events
from ..keys.draft import Draft
from ..keys.hierarchy import known_name
from ..keys.issue import Orphan, issue
from ..keys.manifest import Manifest, first_manifest
from ..keys.plan import Plan, plan_change
from ..stores.backend import Backend
from ..trust.floors import UnmetFloor
from ..trust.judge import Memory
from ..trust.ledger import Ledger
from ..trust.recovery import RecoveryPlan
from ..trust.survey import Evidence, Request, Survey
from ..upkeep import layout
from ..vault import manifests, verdicts
from ..vault.manifests import Position
from ..vault.open import Vault
from .evidence import Gathering, not_an_admin, nothing_left
from .orphans import adoptable
from .publish import new_line
from .releases import upgrade_warning
from .review import review
from .soundness import baseline, is_sound_here, is_well_formed

_MOST_SKIPPED_ON_REQUEST = 100_000
_LEAST_DIGITS = 8


@dataclass
class Recovery:
    """What a recovery did or, after a dry run, would do."""

    base: int
    """The number of the manifest that the recovery builds on, or 0 if none was left."""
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
    """Whether the store had lost the base, so that it came from a machine's copy."""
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
    carried: list[str] = field(default_factory=list)
    """In words, with its id, each ending that is taken from another branch."""
    overruled: list[str] = field(default_factory=list)
    not_taken: list[str] = field(default_factory=list)
    """The floors that a dismissed admin set, and any ending of the authority's own key.

    The machines that saw them still cannot write.
    """
    passed_over: list[str] = field(default_factory=list)
    """Endings in the store that only a dismissed admin vouches for, each with its manifest."""
    not_granted: list[str] = field(default_factory=list)
    """What the other branches had granted."""
    to_vouch_for: list[str] = field(default_factory=list)
    """The adopted classes that may have been removed ones, so that their files need `adopt`."""

    @property
    def renews_keys(self) -> bool:
        has_more = self.new_charter or self.overruled
        return bool(self.lost or self.restored or self.merged or has_more)

    upgrade_warning: str = ""
    """As in `Report`."""


def recover(
    vault: Vault,
    *,
    after: int = 0,
    after_charter: int = 0,
    remove: Collection[str] = (),
    proofs: Sequence[Memory] = (),
    overrule: Collection[str] = (),
    drop_roster: bool = False,
    dry_run: bool = False,
    announce: Callable[[Recovery], None] = lambda _: None,
) -> Recovery:
    """Plan a recovery, and publish it.

    `remove` names people to leave out. `announce` gets the plan, and may stop it by raising.
    """
    store, identity = vault.store, vault.identity
    request = Request((after_charter, after), [normal_name(each, "person") for each in remove])
    survey = _survey(vault, request, proofs)
    recovery = _plan(vault, survey, overrule)
    base, adopted = _what_is_left(vault, survey, drop_roster)
    _require_known(base, request.remove)

    draft = Draft(base.hierarchy, base.charter.keys)
    opening = recovery.edit(draft)
    to_vouch_for = [name for name, each in adopted.items() if survey.may_be_removed(each.id)]
    for name in adopted:
        draft.add_class(name)
    draft.floors.update(dict.fromkeys(to_vouch_for, 1))
    in_the_way = [Position(*each) for each in recovery.in_the_way(base)]
    result = _outline(recovery, draft, in_the_way)
    result.adopted, result.to_vouch_for = list(adopted), to_vouch_for
    if result.new_charter and not _is_authority(vault, survey.evidence):
        raise AccessDenied(
            "this recovery would cross a charter, or remove an admin, which only the vault's "
            "authority can do; choose its identity with --as or --key-file"
        )
    if request.remove and not result.renews_keys and not _is_rerun(base, request.remove):
        raise UsageError("no change was lost; remove people with `hackey member remove`")
    if result.renews_keys:  # whoever the lost manifests let in knows the base's keys
        draft.rotate()
    plan = plan_change(base, draft, identity.public_key, new_charter=result.new_charter)
    _describe(result, store, base, plan)
    if result.renews_keys and (moved_to := manifests.moved_to(store)):
        result.review.append(
            f"the vault has moved to {moved_to}, and this puts its old store back in service; "
            "unless that one is lost or not to be trusted, stop, and run `hackey vault follow`"
        )
    announce(result)
    if dry_run:
        return result

    # The rest stay until the new manifest is in place: a rerun needs their numbers, and clients
    # that have no pin would meanwhile take an older one for the newest.
    last = Position(*survey.last)
    planted = [at for at in in_the_way if at.charter > last.charter or at.number > last.number]
    for position in planted:
        manifests.set_aside(store, position)
    newest = base
    if result.renews_keys or adopted:
        line = new_line(
            last.number + 1,
            "command",
            [*opening, *plan.rotation.events, *map(events.TakeIn, adopted)],
            plan.rotation.lost,
        )
        charter = None
        if result.new_charter:
            number = vault.memory.spend_charter(base.vault_id, last.charter + 1)
            charter = plan.charter(survey.earlier_charters(number), line.number)
        newest = issue(
            identity, base, plan.hierarchy, plan.rotation, line, adopted, recovery.agreed, charter
        )
        if not manifests.publish(store, newest):
            raise VaultError("the vault changed during the recovery; run `hackey recover` again")
        vault.published(newest)
        result.manifest = newest.number
    manifests.finish_charter(store, newest)
    for position in in_the_way:
        if position not in planted:
            manifests.set_aside(store, position)
    if newest.charter.number and not manifests.has_signpost(store, newest):
        _put_signpost(vault, newest)
    return result


def _is_authority(vault: Vault, evidence: Evidence) -> bool:
    return fingerprint(vault.identity.verifying_key) == evidence.authority


def _survey(vault: Vault, request: Request, proofs: Sequence[Memory]) -> Survey:
    """Find the base, and refuse a recovery that this caller may not or should not make."""
    gathering, own_key = Gathering(vault, proofs), vault.identity.verifying_key
    evidence = gathering.evidence
    is_authority = _is_authority(vault, evidence)

    def is_sound(manifest: Manifest) -> bool:
        if manifest.signer == manifest.authority_key:
            return True
        return is_sound_here(vault, manifest) if is_authority else is_well_formed(manifest)

    survey = Survey(evidence, request, is_sound)
    base, told = survey.base, evidence.memory.told
    if base is None and told.charter > request.after[0]:
        raise IntegrityError(
            f"nothing in {vault.store.location} or on this machine follows from the charter "
            f"{told.charter} that you were told to trust, so what is there may be a removed "
            "admin's fork. Recover on a machine that has seen that charter, or with its --proof; "
            f"or give the charter up, and with it every admin, with --after-charter {told.charter}"
        )
    if not (is_authority or (base and own_key in base.signers)):
        raise not_an_admin()
    gathering.refuse_what_is_not_ours_to_undo(survey.charter, request.remove)
    options = ("--after-charter", "--after")
    for option, asked, known in zip(options, request.after, survey.last_seen, strict=True):
        if asked > known + _MOST_SKIPPED_ON_REQUEST:
            raise UsageError(f"{option} {asked} is too far past {known}; check the number")
    if any(
        pin.number > survey.last_proved + _MOST_SKIPPED_ON_REQUEST
        for each in proofs
        for pin in each.unproved
    ):
        raise UsageError("a file given with --proof names a manifest too far past any other")
    return survey


def _plan(vault: Vault, survey: Survey, overrule: Collection[str]) -> RecoveryPlan:
    recovery = RecoveryPlan(survey)
    if not overrule:
        return recovery
    if not _is_authority(vault, survey.evidence):
        raise AccessDenied(
            "only the vault's authority can overrule an ending; "
            "choose its identity with --as or --key-file"
        )
    return RecoveryPlan(survey, [_full_id(each, recovery.open_questions) for each in overrule])


def _full_id(typed: str, known: Collection[str]) -> str:
    start = typed.strip().lower()
    found = [each for each in known if len(start) >= _LEAST_DIGITS and each.startswith(start)]
    if len(found) != 1:
        raise UsageError(
            f"{typed!r} is not the id of one ending that the vault lacks; "
            "`hackey recover --dry-run` lists them, given any --proof"
        )
    return found[0]


def _what_is_left(
    vault: Vault, survey: Survey, drop_roster: bool
) -> tuple[Manifest, dict[str, Orphan]]:
    """The manifest to build on, and the classes that it lacks but whose files are in the store."""
    store, identity, evidence = vault.store, vault.identity, survey.evidence
    directories = layout.class_directories(vault)
    # With no manifest left, the vault's id in the pin is enough to derive its files' keys.
    base = survey.base or first_manifest(
        identity, evidence.vault_id, new_line(1, "command", [events.Init()]), survey.is_post_quantum
    )
    adopted = adoptable(store, layout.unowned(directories, base), identity, base)
    files = (item for key in directories for item in store.walk(key) if layout.may_hold_data(item))
    if not (evidence.stored or any(files)) or not (survey.base or adopted):
        raise nothing_left(store)
    if not (survey.base or drop_roster):
        raise IntegrityError(
            f"{nothing_left(store)}. Failing that, --drop-roster saves the files, "
            "but drops every class's name and place, and every person"
        )
    return base, adopted


def _require_known(base: Manifest, people: Collection[str]) -> None:
    if people:
        former = (each.keyholder.person for each in Ledger.of(base).key_endings)
        known = {*filter(None, former), *base.charter.admins, *base.hierarchy.people}
        for person in people:
            known_name(person, "person", known)


def _outline(recovery: RecoveryPlan, draft: Draft, in_the_way: Sequence[Position]) -> Recovery:
    survey, questions = recovery.survey, recovery.open_questions
    overruled = [questions[each] for each in recovery.overruled]
    return Recovery(
        base=survey.base.number if survey.base else 0,
        lost=survey.lost,
        set_aside=[position.number for position in in_the_way],
        restored=survey.is_restored,
        merged=[branch.tip.number for branch in recovery.branches],
        new_charter=survey.needs_a_charter(draft),
        lost_charter=survey.lost_charter,
        carried=[verdicts.ending(s.line) for branch in recovery.branches for s in branch.steps],
        overruled=[
            verdicts.floor(each) if isinstance(each, UnmetFloor) else verdicts.ending(each.line)
            for each in overruled
        ],
        not_taken=[
            *(verdicts.ending(step.line) for step in recovery.endings_not_taken),
            *dict.fromkeys(map(verdicts.floor, recovery.floors_not_taken)),
        ],
        passed_over=[
            f"{verdicts.ending(step.line)}, in {Position.of(tip).key}"
            for tip, steps in recovery.passed_over.items()
            for step in steps
        ],
        not_granted=list(dict.fromkeys(map(str, recovery.grants_not_taken))),
    )


def _describe(result: Recovery, store: Backend, base: Manifest, plan: Plan) -> None:
    rotation = plan.rotation
    members = filter(plan.hierarchy.held_by, plan.hierarchy.people)
    result.people = sorted({*members, *plan.admins})
    result.changes = [str(each) for each in rotation.events if not isinstance(each, events.Rotate)]
    result.changes += rotation.notes
    result.review = review(store, base, plan)
    result.features = sorted(rotation.features - base.features)
    result.upgrade_warning = upgrade_warning(base.features, result.features)
    if base.charter.number and not manifests.has_signpost(store, base):
        result.mended.append(manifests.MANIFESTS_DIR)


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
