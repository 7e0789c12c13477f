"""Finding and mending what is at odds with the permissions of the store's top folder.

It takes no key, so it covers every class. What is not the vault's own is never opened up.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping

from ..errors import VaultError
from ..folders.folder import CLASSES_DIR
from ..stores.backend import TEMPORARY_DIR, Backend
from ..vault.manifests import CHARTERS_DIR, MANIFESTS_DIR, SET_ASIDE_DIR
from .findings import Finding

_OURS = re.compile(
    f"lock|{TEMPORARY_DIR}|({MANIFESTS_DIR}|{SET_ASIDE_DIR})(/[0-9]{{12}}[^/]*)?"
    f"|{CHARTERS_DIR}(/{MANIFESTS_DIR})?(/[0-9]{{12}}[^/]*)?"
    f"|{CLASSES_DIR}(/([0-9a-v]{{32}}|(?<=-/)[0-9a-v]{{11}}|_folder|_move)[^/]*)*"
)


def check_permissions(
    backend: Backend, classes: Mapping[str, str], everywhere: bool, repair: bool
) -> list[Finding]:
    """`classes` names their directories. There is one finding for each part and outcome."""
    groups: dict[tuple[str, str, bool], list[tuple[str, str]]] = defaultdict(list)
    for key, fault in _faults(backend, None if everywhere else classes):
        outcome, repaired = "--repair mends those that are yours", False
        if repair:
            try:
                backend.mend_permissions(key)
                outcome, repaired = "mended", True
            except FileNotFoundError:
                continue
            except VaultError:
                raise
            except OSError as error:
                outcome = f"could not repair it: {error.strerror or error}"
        part = "/".join(key.split("/")[: 2 if key.startswith(CLASSES_DIR) else 1])
        groups[part, outcome, repaired].append((key, fault))
    findings = []
    for (part, outcome, repaired), ((key, fault), *more) in groups.items():
        others = f", and {len(more):,} more in {part} differ from the top folder" if more else ""
        where = f"at {key}, " if part in classes else ""
        detail = f"{where}{fault}{others}; {outcome}"
        findings.append(Finding("permissions", classes.get(part, ""), key, detail, repaired))
    return findings


def _faults(backend: Backend, only: Mapping[str, str] | None) -> Iterator[tuple[str, str]]:
    """A directory comes before it is listed, so that it can be mended first."""

    def is_wanted(key: str) -> bool:
        is_chosen = only is None or key == CLASSES_DIR or "/".join(key.split("/")[:2]) in only
        return is_chosen and _OURS.fullmatch(key) is not None

    pending = [""] if backend.traits.has_directories else []
    while pending:
        directory = pending.pop()
        prefix = directory and f"{directory}/"
        try:
            wrong, items = backend.wrong_permissions(directory), backend.list(directory)
        except VaultError:
            raise
        except OSError:  # the rest of the check reports what cannot be read
            continue
        yield from ((prefix + n, wrong[n]) for n in sorted(wrong) if is_wanted(prefix + n))
        pending += (prefix + i.name for i in items if i.is_dir and is_wanted(prefix + i.name))
