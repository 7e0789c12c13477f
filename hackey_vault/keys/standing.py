"""Words for someone who is refused: why, and who can change that. They decide nothing."""

from ..errors import suggest
from .history import KEY_ENDED, former_names, some
from .manifest import Manifest


def person_with(manifest: Manifest, key: str) -> str | None:
    return next((name for name, own in manifest.hierarchy.people.items() if own == key), None)


def granters(manifest: Manifest) -> str:
    """Whom to ask for access."""
    if admins := manifest.charter.admins:
        return f"an admin ({some(sorted(admins), 5)})"
    by = next((entry.by for entry in manifest.history(after=manifest.number - 1)), "unknown")
    return f"the vault's authority (last seen as {by[:80]})"


def unlisted(manifest: Manifest, key: str) -> str:
    """What became of a key that is nobody's now, and the next step."""
    send = f"the public key that `hackey whoami` shows to {granters(manifest)}"
    for entry in reversed(manifest.history()):
        for action, person, ended in entry.events:
            if action == "claim" and ended == key:
                return f"{person} has replaced it as the authority; for access, send {send}"
            if action == "remove admin" and ended == key:
                return f"it is no longer the key of an admin; for access, send {send}"
            if action in KEY_ENDED and ended == key:
                if person in manifest.hierarchy.people:
                    return (
                        f"it is an old key of {person}; use the new one, or make one with "
                        f"`hackey keygen` and send its public key to {granters(manifest)}"
                    )
                return f"{person} was removed from the vault; to come back, send {send}"
    return f"the vault does not list it; send {send}"


def no_access(manifest: Manifest, key: str, class_name: str) -> str:
    if person := person_with(manifest, key):
        return (
            f"{person} has no access to {class_name}; {granters(manifest)} can give it, "
            f"with `hackey member add {person} {class_name}`"
        )
    return f"this identity has no access to {class_name}: {unlisted(manifest, key)}"


def no_such_class(manifest: Manifest, name: str) -> str:
    classes = manifest.hierarchy.under
    if (present := former_names(manifest.history()).get(name)) in classes:
        return f"No such class; it was renamed to {present}"
    return f"No such class{suggest(name, classes)}; a path is CLASS/NAME"


def read_only_member(manifest: Manifest, key: str | None, class_name: str) -> str:
    """`key` is None for keys that were lent."""
    if key is None:
        return (
            f"{class_name} is a signed class, which borrowed keys can only read; work as a writer"
        )
    return (
        f"{person_with(manifest, key) or 'this identity'} may only read {class_name}; "
        f"{granters(manifest)} can change that, with `hackey member add` and no --read-only"
    )
