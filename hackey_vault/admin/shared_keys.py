"""Refuse a key that shares a half with another, since removing one would not shut the other out."""

from ..errors import UsageError
from ..identity.keys import halves
from ..keys.lines import FORMER_AUTHORITY
from ..keys.plan import Plan
from ..trust.ledger import Ledger


def refuse_shared_halves(plan: Plan) -> None:
    """A new key is refused if just one of its halves is someone's, or once was."""
    old = plan.old
    present, admins = {key for _, key in old.hierarchy.member_keys()}, old.charter.keys
    appointed = [(name, key) for name, key in plan.admins.items() if admins.get(name) != key]
    fresh = [each for each in (*plan.hierarchy.member_keys(), *appointed) if each[1] not in present]
    if not fresh:
        return
    ended = (each.keyholder for each in Ledger.of(old).key_endings)
    former = [(each.person or FORMER_AUTHORITY, str(each.key)) for each in ended]
    former += [(FORMER_AUTHORITY, key) for key in old.charter.former]
    overseers = (("the authority", plan.authority), *plan.admins.items())
    settled = [each for each in overseers if each not in fresh]
    owners: dict[bytes, tuple[str, str]] = {}
    for pair in (*fresh, *former, *old.hierarchy.member_keys(), *settled):
        owners.update(dict.fromkeys(halves(pair[1]), pair))
    for person, key in fresh:
        for owner, other in (owners[half] for half in halves(key)):
            if other != key:
                raise UsageError(
                    f"the public key given for {person} is in part a key of {owner}, and so was "
                    "not made by `hackey keygen`; ask for one that was"
                )
