"""Four people, four classes and a real tree, in a temporary folder with throwaway identities.

Run it with `make demo`, or as `python story.py [FOLDER]` wherever hackey-vault is installed.
By default the tree is Python's standard library. It does not import hackey_vault.
"""

import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import chdir
from pathlib import Path

import fsspec

HACKEY = shutil.which("hackey", path=sysconfig.get_path("scripts")) or "hackey"
PEOPLE = {"alice": "board", "bob": "eng", "carol": "finance", "dave": "audit"}


def hackey(person: str, command: str, exit_code: int = 0) -> str:
    print(f"\n{person}$ hackey {command}", flush=True)
    env = {**os.environ, "HACKEY_KEY_FILE": f"{person}.key"}
    result = subprocess.run([HACKEY, *shlex.split(command)], env=env, stdout=subprocess.PIPE)
    print(result.stdout.decode(), end="", flush=True)
    expect(result.returncode == exit_code, f"exit code {exit_code}")
    return result.stdout.decode().strip()


def expect(holds: bool, what: str) -> None:
    if not holds:
        sys.exit(f"Expected {what}.")


def files(root: str) -> dict[str, bytes]:
    paths = filter(Path.is_file, Path(root).rglob("*"))
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in paths}


def set_up() -> None:
    hackey("authority", "keygen authority --file authority.key")
    hackey("authority", "init")
    hackey("authority", "class add board")
    hackey("authority", "class add eng --under board")
    hackey("authority", "class add finance --under board")
    hackey("authority", "class add audit --under eng --under finance")
    for person, class_name in PEOPLE.items():
        key = hackey(person, f"keygen {person} --file {person}.key")
        hackey("authority", f"member add {person} {class_name} --key {key}")


def share(original: dict[str, bytes]) -> None:
    hackey("bob", "tree")
    hackey("bob", "put -r library eng")
    hackey("alice", "get -r eng/library restored")
    expect(files("restored") == original, "the same tree back")
    print(f"All {len(original):,} files came back byte for byte.")

    name = min(name for name, content in original.items() if content)
    url = f"hackey://eng/library/{name}::{os.environ['HACKEY_VAULT']}"
    with fsspec.open(url, key_file="alice.key") as file:
        expect(file.read() == original[name], "the same file through fsspec")
    print(f"\nalice>>> fsspec.open({url!r})\nThe same bytes.")

    for person in ("carol", "dave"):
        hackey(person, f"cat eng/library/{name}", exit_code=3)


def look_at_the_store(original: dict[str, bytes]) -> None:
    stored = files("vault")
    names = {part for path in original for part in path.split("/")}
    expect(names.isdisjoint(part for path in stored for part in path.split("/")), "no plain name")
    # Content stored in the clear would begin somewhere behind a header.
    openings = {content[:32] for content in original.values() if len(content) >= 32}
    for content in stored.values():
        expect(openings.isdisjoint(content[at : at + 32] for at in range(512)), "no plain content")
    print(f"\nThe store's {len(stored):,} files show no name and no content. One of them is")
    print(min(stored))


def main() -> None:
    tree = os.path.abspath(sys.argv[1]) if sys.argv[1:] else sysconfig.get_path("stdlib")
    for name in [name for name in os.environ if name.startswith("HACKEY_")]:
        del os.environ[name]
    with tempfile.TemporaryDirectory() as home, chdir(home):
        os.environ.update(HACKEY_VAULT=f"{home}/vault", HACKEY_STATE_DIR=f"{home}/state")
        left_out = shutil.ignore_patterns("site-packages", "__pycache__")
        shutil.copytree(tree, "library", ignore=left_out, ignore_dangling_symlinks=True)
        original = files("library")
        set_up()
        share(original)
        look_at_the_store(original)
        hackey("authority", "member remove bob")
        hackey("bob", "ls eng", exit_code=3)
        hackey("authority", "status")


if __name__ == "__main__":
    main()
