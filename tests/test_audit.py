"""The auditor's list in the docs is the import contract's, and nothing else reads the history."""

import ast
import re
import tomllib

from .support import ROOT

SECTION = (ROOT / "docs/development.md").read_text().split("## What an auditor reads")[1]
SECTION = SECTION.split("\n## ")[0]
LISTED = [
    name
    for row in SECTION.splitlines()
    if row.startswith("|")
    for name in re.findall("`(.*?)`", row)
]


def path_of(name):
    return ROOT / (name if name.startswith("plugins/") else f"hackey_vault/{name}")


def test_the_list_is_the_contracts():
    contracts = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    (contract,) = (each for each in contracts["contracts"] if "auditor" in each["name"])
    paths = (str(path_of(name).relative_to(ROOT)).removeprefix("plugins/") for name in LISTED)
    modules = {each.removesuffix(".py").replace("/", ".") for each in paths}
    assert modules | {"hackey_vault.paper"} == set(contract["allowed_importers"])
    assert "cryptography" in contract["protected_modules"]


def test_its_size_is_stated_truly():
    paths = list(map(path_of, LISTED))
    files = [each for path in paths for each in (path.rglob("*.py") if path.is_dir() else [path])]
    counted = sum(len(each.read_text().splitlines()) for each in files)
    stated = int(re.search(r"about ([\d,]+) lines", SECTION)[1].replace(",", ""))
    assert abs(stated - counted) < counted / 20, counted


def test_only_trust_reads_a_manifests_lines():
    readers = set()
    for path in (*(ROOT / "hackey_vault").rglob("*.py"), *(ROOT / "plugins").rglob("*.py")):
        tree = ast.parse(path.read_text())
        called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
        for node in ast.walk(tree):
            if isinstance(node, ast.Attribute) and (
                node.attr in ("_history", "newest_lines", "lines_via")
                or (node.attr == "lines" and node not in called and "manifest" in ast.dump(node))
            ):
                readers.add(str(path.relative_to(ROOT)))
    outside = {each for each in readers if not each.startswith("hackey_vault/trust/")}
    assert "hackey_vault/trust/ledger.py" in readers
    assert outside == {"hackey_vault/keys/manifest.py"}
