"""Throwaway vaults and data."""

import os
from pathlib import Path

from hackey_vault import Authority, HackeyFileSystem, generate_identity
from hackey_vault.identity.keys import Identity

from .program import HACKEY
from .timing import MIB, Command, remove, run

SMALL = 4096


class Sample:
    """A vault of classes c0, c1, ... in a tree, with people spread over them. "top" is in c0."""

    def __init__(
        self,
        home: Path,
        classes: int = 1,
        people: int = 1,
        fanout: int = 10,
        post_quantum: bool = False,
    ) -> None:
        home.mkdir()
        self.home, self.vault, self.bottom = home, home / "vault", f"c{classes - 1}"
        generate_identity(file=home / "root.key")
        self.top_key = generate_identity(file=home / "top.key", post_quantum=post_quantum)
        self.authority = Authority(self.vault, key_file=home / "root.key")
        with HACKEY.oldest():
            self.hackey("root", "init", *["--post-quantum"] * post_quantum)
        change = self.authority.change().add_class("c0")
        depths = [1]
        for index in range(1, classes):
            change.add_class(f"c{index}", under=[f"c{(index - 1) // fanout}"])
            depths.append(depths[(index - 1) // fanout] + 1)
        for index in range(1, people):
            change.add_member(f"p{index}", f"c{index % classes}", key=new_key(post_quantum))
        change.add_member("top", "c0", key=self.top_key).commit()
        self.roots = sum(depths)
        """The X25519 operations that renewing every filter needs."""
        self.fs = HackeyFileSystem(self.vault, key_file=home / "top.key")

    def env(self, person: str = "top") -> dict[str, str]:
        key_file = self.home / f"{person}.key"
        return {**os.environ, "HACKEY_VAULT": str(self.vault), "HACKEY_KEY_FILE": str(key_file)}

    def hackey(self, person: str, *arguments: object) -> bytes:
        return run(HACKEY, *arguments, env=self.env(person))

    def command(self, *arguments: object, person: str = "top") -> Command:
        return Command(HACKEY, *arguments, env=self.env(person))

    def empty(self) -> None:
        remove(*self.vault.glob("classes/*"))


def new_key(is_long: bool = False) -> str:
    identity = Identity.generate()
    return identity.long_public_key if is_long else identity.public_key


def large_file(path: Path, size: int) -> Path:
    block = os.urandom(MIB)
    with open(path, "wb") as file:
        for _ in range(size // MIB):
            file.write(block)
    return path


def small_files(folder: Path, count: int, in_each: int = 100) -> Path:
    """Spread over subfolders, with `in_each` files in each."""
    for index in range(count):
        subfolder = folder / f"folder-{index // in_each:04}"
        if not index % in_each:
            subfolder.mkdir(parents=True)
        (subfolder / f"file-{index:06}.dat").write_bytes(os.urandom(SMALL))
    return folder
