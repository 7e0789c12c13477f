"""Endings that did not shut their key, or their person, out.

One key can be listed in several roles. Ending it in one leaves the others, which is easy to miss
and is worst after a theft: the thief's copy of a revoked key is still an admin's.
"""

from typing import NamedTuple

from ..identity.public_key import PublicKey
from ..keys.manifest import Manifest
from .ledger import KeyEnding, Keyholder, Ledger, Role


class HalfEnded(NamedTuple):
    ending: KeyEnding
    routes: list[Keyholder]
    """The places in which the vault still lists the key, or its person as an admin."""
    classes: frozenset[str]
    """The classes that those routes open."""

    @property
    def may_be_stolen(self) -> bool:
        """Whether a member's key was replaced or revoked, and an admin or a member still has it.

        The authority's own key is left out. It opens everything by design, in whoever's hands.
        """
        is_members = self.ending.was_replaced and self.ending.keyholder.role is Role.MEMBER
        return is_members and all(each.role is not Role.AUTHORITY for each in self.routes)


def half_ended(manifest: Manifest) -> list[HalfEnded]:
    ledger = Ledger.of(manifest)
    latest = {(each.keyholder.key, each.keyholder.role): each for each in ledger.key_endings}
    found: dict[object, HalfEnded] = {}
    for ending in latest.values():
        if routes := _routes_left(manifest, ending):
            classes = frozenset[str]().union(*(ledger.opens(each.key) for each in routes))
            if classes:  # one admin's route is named once, however many keys they had as a member
                found[ending.was_replaced, *routes] = HalfEnded(ending, routes, classes)
    return list(found.values())


def _routes_left(manifest: Manifest, ending: KeyEnding) -> list[Keyholder]:
    ledger, (key, person, role) = Ledger.of(manifest), ending.keyholder
    routes = ledger.routes(key)
    if any(each.key == key and each.role is role for each in routes):
        return []  # it was given the same role again
    if ending.was_replaced:
        return routes
    if role is not Role.MEMBER or person in manifest.hierarchy.people:
        return []  # an admin may well stay on as a member
    if (admin_key := manifest.charter.keys.get(person)) not in (None, key):
        routes = [*routes, Keyholder(PublicKey(admin_key), person, Role.ADMIN)]
    return [each for each in routes if not _is_meant_to_stay(ledger, each, ending)]


def _is_meant_to_stay(ledger: Ledger, route: Keyholder, removal: KeyEnding) -> bool:
    """Whether a route is the authority's, or that of an admin appointed since the removal."""
    if route.role is Role.ADMIN:
        appointment = ledger.grants.get((route.person, None))
        return appointment is not None and appointment.number >= removal.line.number
    return route.role is Role.AUTHORITY
