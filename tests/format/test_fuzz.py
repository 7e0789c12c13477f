"""The fuzz targets on seeded input, and what fuzzing them has found."""

import random

import pytest

from hackey_vault import IntegrityError
from hackey_vault.keys.manifest import Manifest, seal
from hackey_vault.keys.unlock import Keychain

from ..support import fuzz


@pytest.mark.parametrize("target", fuzz.TARGETS)
def test_a_parser_raises_nothing_but_its_own_errors(target):
    rng = random.Random(target)
    for _ in range(500):
        fuzz.TARGETS[target](rng.randbytes(rng.choice([0, 3, 3, 6, 9, 16, 200])))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (b'"b":["a"]', b'"b":["?"]'),
        (b'"a":["m"]', b'"a":["?"]'),
        (b'"b":[]}', b'"c":[]}'),
        (b'"b":[', b'"/":['),
        (fuzz.MANIFEST.record("b").public, bytes(32)),
    ],
    ids=["unknown parent", "unknown member", "unknown class", "slash in a class", "weak point"],
)
def test_a_signed_but_inconsistent_manifest(old, new):
    body = fuzz.MANIFEST.data[104:]
    assert old in body
    keychain = Keychain(fuzz.MEMBER, Manifest(seal(fuzz.AUTHORITY, body.replace(old, new))))
    with pytest.raises(IntegrityError, match="signed but"):
        keychain.unlock("b")
