"""Verifying all that the caller can open.

Files are read in parallel, by a visit that changes nothing. Repairs are made afterwards, here,
one at a time, so a worker that dies or repeats itself can do no harm.
"""

from collections import deque
from collections.abc import Collection
from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property, partial
from itertools import chain

from fsspec.callbacks import Callback

from ..errors import (
    AccessDenied,
    FileChanged,
    IntegrityError,
    Retired,
    UpgradeNeeded,
    VaultError,
    explain,
)
from ..folders import moves
from ..folders.archive import Archive, Leftover, is_archived
from ..folders.blame import SALVAGE_FROM_COPY
from ..folders.content import StoredFile
from ..folders.folder import FOR_WRITING, ClassFolder
from ..folders.listing import Node, Role, is_litter
from ..folders.moves import WHOLE_FILE_PREFETCH, Place
from ..format.header import ON_ITS_WAY, Kind, UnknownEpoch, Unsigned, digest_of
from ..format.names import MOVE_MARKER, Path
from ..format.signed import MARKER_SIZES
from ..vault.open import Vault
from . import layout, repairs, versions
from .comparison import Comparison
from .findings import Finding, Problem, Remedy, settle
from .inventory import PackedNodes, hash_of, packed
from .permissions import check_permissions
from .sweep import awaits_manifest, chosen_classes, sweep_in_parts

_READ = (Role.FILE, Role.MARKER, Role.CONFLICT, Role.STRAY)
_RESTORE = "restore it from a backup, or save what is intact with `hackey salvage`"
_WAIT = f"{ON_ITS_WAY}, so check again once the store has been synced"
_VOUCH = "an admin who vouches for it runs `hackey adopt`; if nobody does, remove it"

Fault = tuple[Problem, str]


def check(
    vault: Vault,
    class_name: str | None,
    repair: bool,
    executor: Executor | None,
    callback: Callback,
) -> list[Finding]:
    """Return what is wrong in one class or, with none, in all that open and around them."""
    return examine(vault, class_name, repair, executor, callback)[0]


def examine(
    vault: Vault,
    class_name: str | None,
    repair: bool,
    executor: Executor | None,
    callback: Callback,
    recording: Collection[str] = (),
) -> tuple[list[Finding], list[Comparison]]:
    """As `check`, and also compare each class that has a checkpoint or is about to get one."""
    classes = [_ClassCheck(vault, name, repair) for name in chosen_classes(vault, class_name)]
    names = {vault.folder(each.name).stored_path(()): each.name for each in classes}
    findings = check_permissions(vault.backend, names, class_name is None, repair)
    copies, compared = layout.class_directories(vault), {}
    for each in classes:
        comparison = Comparison(vault.folder(each.name))
        if comparison.last.name or each.name in recording:
            compared[each.name] = comparison
        each.scan(copies)
    by_name = {each.name: each for each in classes}
    files = {each.name: each.nodes.having(*_READ) for each in classes}
    total = sum(each.nodes.roles[role] for each in classes for role in _READ)
    inspect = partial(_inspect, hashed=frozenset(compared))
    results = sweep_in_parts(vault, inspect, files, total, executor, callback)
    for (name, node), (faults, sighting) in results:
        by_name[name].faults += [(node, fault) for fault in faults]
        if sighting:
            is_in_place = not node.is_unplaced and "misplaced" not in dict(faults)
            compared[name].inventory.add(sighting, is_in_place)
    for name, each in by_name.items():
        findings += each.conclude()
        if name in compared:
            compared[name].run(vault.manifest())
            findings += sorted(compared[name].findings.values(), key=lambda each: each.path)
    if class_name is None:
        findings += layout.check_layout(vault, repair)
    return findings, list(compared.values())


def _inspect(
    vault: Vault, class_name: str, node: Node, hashed: Collection[str]
) -> tuple[list[Fault], bytes]:
    """A file's faults and, if it is whole and its class is among `hashed`, its sighting."""
    folder, sightings = vault.folder(class_name), list[bytes]()
    wanted = sightings if class_name in hashed and not is_archived(node) else None
    # A file that is being replaced or renamed can look wrong for a moment.
    if faults := _faults(folder, node, wanted):
        sightings.clear()
        faults = _faults(folder, node, wanted)
    return faults, b"".join(sightings)


def _faults(folder: ClassFolder, node: Node, sightings: list[bytes] | None) -> list[Fault]:
    opener = Archive(folder).open_node if is_archived(node) else folder.open_stored
    try:
        if is_archived(node) and node.role is Role.STRAY:
            return [versions.stray_fault(folder, node)]
        with opener(node, WHOLE_FILE_PREFETCH) as file:
            if file.header.is_early:  # only an admin gets this far
                return [("early", f"it is of epoch {file.header.epoch}, which the manifest lacks")]
            faults = [] if is_archived(node) else _header_faults(node, file)
            try:
                if sightings is None:
                    deque(file.body.blocks(), maxlen=0)
                else:
                    sightings.append(packed(folder, node.path, file, hash_of(file)))
            except Unsigned:
                raise
            except IntegrityError as error:
                faults.insert(0, ("damaged", str(error)))
            return faults
    except (FileNotFoundError, NotADirectoryError):
        return []
    except FileChanged:
        return [("unreadable", "it kept changing while it was read")]
    except UnknownEpoch as error:
        return [("early", str(error))]
    except Leftover as error:
        return [("leftover", f"{node.stored_path}: {error}")]
    except (Retired, Unsigned) as error:
        problem: Problem = "retired" if isinstance(error, Retired) else "unsigned"
        return [(problem, f"{f'its copy {node.stored_path}: ' * node.is_unplaced}{error}")]
    except IntegrityError as error:
        if node.role is Role.STRAY:
            return [("stray", f"{node.stored_path} is no file of this class")]
        where = f"its conflict copy {node.stored_path} does not open: " if node.is_unplaced else ""
        return [("damaged", f"{where}{error}")]
    except UpgradeNeeded as error:
        return [("unreadable", str(error))]
    except (AccessDenied, VaultError):
        raise
    except OSError as error:
        return [("unreadable", error.strerror or explain(error))]


def _header_faults(node: Node, file: StoredFile) -> list[Fault]:
    header = file.header
    if node.is_unplaced and file.attributes.kind in (Kind.FOLDER, Kind.MOVE):
        return [("leftover", f"{node.stored_path} is a spare copy of a marker")]
    if node.role is Role.STRAY:
        return [("misplaced", f"{node.stored_path} is a file of this class that has lost its name")]
    if not header.binds(node.path):
        return [("misplaced", "what is stored here was written for another path")]
    if node.role is Role.CONFLICT:
        return [("conflict", "a sync tool kept a second version of it")]
    faults: list[Fault] = []
    if header.is_lost:
        faults.append(("lost-epoch", "its manifest was lost, so only admins open it"))
    if len(header.slots) > 1:
        faults.append(("interrupted-rename", "it is still bound to a second path"))
    if node.path[-1] == MOVE_MARKER:
        faults.append(("interrupted-move", "it was being moved"))
    return faults


class _ClassCheck:
    def __init__(self, vault: Vault, name: str, repair: bool) -> None:
        self.name = name
        self.nodes = PackedNodes()
        self.faults: list[tuple[Node, Fault]] = []
        self._vault = vault
        self._repair = repair
        self._findings: list[Finding] = []
        self._unlisted_keys: list[str] = []

    @property
    def _folder(self) -> ClassFolder:
        return self._vault.folder(self.name, FOR_WRITING)

    def scan(self, directories: list[str]) -> None:
        folder = self._folder
        own = folder.stored_path(())
        try:
            self.nodes.extend(
                folder.scan((), deep=True, thorough=True, on_unreadable=self._unlisted)
            )
            for key in directories:
                if key != own and key.startswith(own):
                    self.nodes.extend([Node(Role.SCAFFOLD, (), key)])
                    self.nodes.extend(folder.scan_copy(key))
            self.nodes.extend(Archive(folder).nodes())
        except (AccessDenied, VaultError):
            raise
        except OSError as error:
            detail = f"{error.strerror}, so not all of the class was checked"
            self._findings.append(Finding("unreadable", self.name, own, detail))

    def _unlisted(self, node: Node, error: OSError) -> None:
        detail = f"{error.strerror}; nothing in this folder was checked"
        self._findings.append(
            Finding("unreadable", self._folder.plain(node.path), node.stored_path, detail)
        )
        self._unlisted_keys.append(node.stored_path)

    def _clashes(self) -> list[tuple[Node, Fault]]:
        folders = {node.stored_path for node in self.nodes.having(Role.FOLDER)}
        return [
            (node, ("clash", "a file and a folder have this one name"))
            for node in self.nodes.having(Role.HIDDEN, Role.FILE)
            if node.role is Role.HIDDEN or node.stored_path in folders
        ]

    @cached_property
    def _early(self) -> list[Node]:
        return [node for node, fault in self.faults if fault[0] == "early"]

    def conclude(self) -> list[Finding]:
        self.faults += self._clashes()
        # Moves go last: a stray or a bad marker stops one, and it changes the others' paths.
        for node, fault in self.faults:
            if fault[0] != "interrupted-move":
                self._report(node, fault)
        self._report_scaffolds()
        for node, fault in self.faults:
            if fault[0] == "interrupted-move":
                self._report(node, fault)
        return sorted(self._findings, key=lambda finding: finding.path)

    def _report(self, node: Node, fault: Fault) -> None:
        problem, detail = fault
        path = self._folder.plain(node.path)
        if node.role is Role.MARKER and problem != "interrupted-move":
            detail = f"in the folder's marker: {detail}"
        if problem == "misplaced" and (origin := self._origin(node)):
            detail += f" ({self._folder.plain(origin)})"
        if problem == "early" and self._may_be_lost(node):
            problem, detail = "lost-epoch", f"{detail}; {ON_ITS_WAY}, or else it was lost"
        finding = Finding(problem, path, node.stored_path, detail)
        self._findings.append(settle(finding, self._remedy(node, problem), self._repair))

    def _may_be_lost(self, node: Node) -> bool:
        with suppress(OSError), self._folder.open_stored(node) as file:
            return not awaits_manifest(self._vault, file)
        return False

    def _remedy(self, node: Node, problem: Problem) -> Remedy | str:
        folder = self._folder
        if is_archived(node) and (for_version := versions.remedy(folder, node, problem)):
            return for_version
        if folder.keys.record.signed and (instead := self._instead_of_signing(node, problem)):
            return instead
        match problem:
            case "early":
                return _WAIT
            case "clash" if any(node.stored_path == early.stored_path for early in self._early):
                return _WAIT
            case "clash":
                return Remedy("renames the file", partial(repairs.name_clash, folder, node))
            case "conflict":
                return Remedy("gives it a name", partial(repairs.name_conflict, folder, node))
            case "misplaced":
                rescue = partial(repairs.rescue, folder, node, self._origin(node))
                return Remedy(f"moves it to {folder.plain((repairs.LOST_AND_FOUND,))}", rescue)
            case "leftover":
                return Remedy("removes it", partial(repairs.remove_spare_marker, folder, node))
            case "interrupted-rename":
                return Remedy("finishes it", partial(repairs.finish_rename, folder, node))
            case "interrupted-move":
                return self._move_remedy(Place(folder, node.path[:-1]))
            case "lost-epoch":
                return "make the lost changes again, then run `hackey retire`"
            case "retired" | "unsigned":
                return SALVAGE_FROM_COPY if folder.is_in_copy else _VOUCH
            case "stray":
                return "look at it, and move it out of the store"
            case "unreadable":
                return "it was not checked"
        if node.role is not Role.MARKER:
            return "restore it from a backup" if node.is_unplaced else _RESTORE
        if repairs.holds_only_a_mode(folder, node):
            return Remedy("writes a new one", partial(repairs.renew_marker, folder, node))
        return f"move {node.stored_path} out of the store; the folder's files do not need it"

    def _instead_of_signing(self, node: Node, problem: Problem) -> Remedy | str | None:
        """What a signed class gets in place of each repair that would write a file.

        Whoever repairs would sign that file. But a reader can stage any of these faults, with an
        old version that a writer once signed, and so choose what is signed under which name.
        """
        match problem:
            case "conflict":
                return f"a reader may have put an old one there, as {node.stored_path}; {_VOUCH}"
            case "misplaced":
                return _VOUCH
            case "clash":
                return "if the file belongs there, rename it with `hackey mv`; if not, remove it"
            case "interrupted-rename":
                return "an admin finishes signing the class with `hackey retire`, which mends this"
            case "damaged" if repairs.holds_only_a_mode(self._folder, node):
                return Remedy("removes it", partial(repairs.remove_marker, self._folder, node))
        return None

    def _move_remedy(self, source: Place) -> Remedy | str:
        target = moves.unfinished_move(source)
        if target is None:
            return "run `hackey mv` again if it has not finished"
        # In a signed class, a reader could put an old note back to have today's files moved.
        is_signed = source.folder.keys.record.signed
        if not is_signed and (place := repairs.place_in_class(source.folder, target)):
            tops = source.path, place.path
            if any(node.path[: len(top)] == top for node in self._early for top in tops):
                return _WAIT
            return Remedy(f"moves the rest to {place}", partial(repairs.finish_move, source, place))
        # A former member can forge the note, to have files moved to a class that they can read.
        return f"if it was meant for {target}, run that move again; if not, rename the folder"

    @cached_property
    def _paths(self) -> dict[bytes, Path]:
        named = self.nodes.having(Role.FILE, Role.CONFLICT)
        return {digest_of(node.path): node.path for node in named}

    def _origin(self, node: Node) -> Path | None:
        """The path that a file was written for, if it is one that the class has."""
        try:
            with self._folder.open_stored(node) as file:
                return self._paths.get(file.header.slots[file.slot][0])
        except OSError:
            return None

    def _report_scaffolds(self) -> None:
        """Report directories that are no folder and hold nothing, now that repairs are made."""
        folder = self._folder
        for tree in self._spare_trees():
            key = tree[0].stored_path
            try:
                items = list(folder.backend.walk(key))
            except FileNotFoundError:
                continue
            markers = (f"{key}/{item.name}" for item in items if item.size in MARKER_SIZES)
            if not (any(map(layout.may_hold_data, items)) or any(map(self._is_early, markers))):
                detail = f"the directory {key} holds no file"
                finding = Finding("leftover", folder.plain(tree[0].path), key, detail)
                remove = partial(repairs.remove_scaffold, folder, tree, items)
                self._findings.append(settle(finding, Remedy("removes it", remove), self._repair))

    def _is_early(self, key: str) -> bool:
        try:
            with self._folder.backend.open(key) as source:
                return self._folder.header_of(source).is_early
        except OSError as error:
            return isinstance(error, UnknownEpoch)

    def _spare_trees(self) -> list[list[Node]]:
        """The scaffolds above nothing that stays, each with the scaffolds below it."""
        gone = {finding.stored for finding in self._findings if finding.repaired}
        needed = set()
        if not self.nodes.roles[Role.SCAFFOLD]:
            return []
        staying = (n.stored_path for n in self.nodes.having(*{*Role} - {Role.SCAFFOLD, Role.JUNK}))
        for key in (each for each in chain(staying, self._unlisted_keys) if each not in gone):
            while (key := key.rpartition("/")[0]) and key not in needed:
                needed.add(key)
        trees: list[list[Node]] = []
        tree_of: dict[str, list[Node]] = {}
        for node in self.nodes.having(Role.SCAFFOLD):
            if node.stored_path not in needed and not is_litter(node.stored_path):
                if (tree := tree_of.get(node.stored_path.rpartition("/")[0])) is None:
                    trees.append(tree := [])
                tree.append(node)
                tree_of[node.stored_path] = tree
        return trees
