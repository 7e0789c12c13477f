"""Who once opened a class and no longer does, from the signed history."""

from collections import defaultdict
from collections.abc import Mapping

from .history import KEY_ENDED, Access, in_present_names, old_key_of
from .manifest import Manifest


def departures(manifest: Manifest) -> tuple[dict[str, dict[str, int]], int]:
    """For each class, who lacks it now but once had it, and the manifest that took it away.

    With that, the last recovery that gave manifests up: nobody knows whom those had let in.
    """
    gap = 0
    hierarchy, admins = manifest.hierarchy, manifest.charter.keys
    found: dict[str, dict[str, int]] = defaultdict(dict)
    opened: dict[str, set[str]] = {}
    key_then: dict[str, str] = {}
    for entry in reversed(in_present_names(manifest.history())):
        for action, person, key in entry.events:
            if action in (*KEY_ENDED, "remove admin"):
                key_then[person] = key
            elif action == "recover":
                gap = gap or entry.number
        for access in entry.lost:
            for person in access.people:
                key_now, as_admin = hierarchy.people.get(person), admins.get(person)
                key = key_then.get(person) or key_now or ""
                if key in admins.values() or key == manifest.charter.authority != "":
                    continue
                if (key_now or as_admin) and key != key_now:
                    person = old_key_of(person)
                if person not in opened:
                    opened[person] = hierarchy.opened_by(person)
                for name in access.classes:
                    if name not in opened[person]:
                        found[name].setdefault(person, entry.number)
    return found, gap


def restated(manifest: Manifest, names: Mapping[str, str]) -> list[Access]:
    """The departures from classes that `names` gives a new name, for `Entry.restated`."""
    new_names = {old: new for old, new in names.items() if old != new}
    found = departures(manifest)[0] if new_names else {}
    return [Access(sorted(found[old]), [new]) for old, new in new_names.items() if old in found]
