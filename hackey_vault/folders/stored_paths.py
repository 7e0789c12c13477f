"""From a stored path back to the plain one. Neither need exist."""

from ..format.names import STEM, Names, Path
from .folder import ClassFolder


def path_of(folder: ClassFolder, stored: list[str]) -> Path | None:
    """Given the stored names below a class's directory. A conflict copy goes by its original."""
    names, path, stem = Names(folder.keys.name_key), [], ""
    for part in stored:
        if not stem and (start := STEM.match(part)):
            stem = f"{start[0]}/"
        elif name := names.decrypt(stem + part) or names.decrypt_conflict(stem + part):
            path.append(name)
            stem = ""
        else:
            return None
    return None if stem else tuple(path)
