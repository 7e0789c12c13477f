"""The six schemes, on the paper's hierarchy and on random ones."""

import ast
import itertools
import random

import pytest
from cryptography.exceptions import InvalidTag

from hackey_vault import UsageError
from hackey_vault.filters.polynomial import evaluate
from hackey_vault.filters.secure import P
from hackey_vault.paper import (
    AklTaylor,
    JengWang,
    LinHsu,
    Method1,
    Method2,
    Wu,
    curve,
    is_shiftable,
    shift,
)

from ..support import ROOT

FIVE = {"u1": [], "u2": ["u1"], "u3": ["u1"], "u4": ["u2"], "u5": ["u2", "u3"]}
FILTER_SCHEMES = [Wu, JengWang, LinHsu, Method1, Method2]
SCHEMES = [AklTaylor, *FILTER_SCHEMES]


def readers(scheme):
    """For each class, the other classes that really derive its key."""
    return {
        target: {
            reader
            for reader in scheme.classes
            if reader != target and scheme.derive(reader, target) == scheme.key(target)
        }
        for target in scheme.classes
    }


def filters(scheme):
    return {name: scheme.filter(name) for name in scheme.classes}


@pytest.mark.parametrize("kind", SCHEMES)
def test_the_five_classes_then_inserting_u6_and_removing_u3(kind):
    scheme = kind(FIVE, rng=random.Random(1))
    expected = {
        "u1": set(),
        "u2": {"u1"},
        "u3": {"u1"},
        "u4": {"u1", "u2"},
        "u5": {"u1", "u2", "u3"},
    }
    assert readers(scheme) == expected
    assert all(scheme.derive(name, name) == scheme.key(name) for name in FIVE)

    scheme.insert("u6", under=["u1"], over=["u4"])
    expected |= {"u6": {"u1"}, "u4": {"u1", "u2", "u6"}}
    assert readers(scheme) == expected

    scheme.remove("u3")
    del expected["u3"]
    assert readers(scheme) == expected | {"u5": {"u1", "u2"}}


@pytest.mark.parametrize("kind", SCHEMES)
@pytest.mark.parametrize("seed", range(2))
def test_exactly_the_predecessors_derive_through_random_changes(kind, seed):
    rng = random.Random(seed)
    # Names sort from the top down, so that no link can close a cycle.
    names = rng.sample("abcdefghij", 10)
    above, scheme = {}, kind({}, rng=rng)
    for step, name in enumerate(names):
        under = [other for other in above if other < name and rng.random() < 0.5]
        over = [other for other in above if other > name and rng.random() < 0.5]
        scheme.insert(name, under=under, over=over, new_keys=rng.random() < 0.5)
        above[name] = set(under).union(*(above[other] for other in under))
        for other in above:
            if other in over or not above[other].isdisjoint(over):
                above[other] |= {name, *above[name]}
        if step > 3:
            gone = rng.choice(sorted(above))
            scheme.remove(gone, new_keys=rng.random() < 0.5)
            above = {other: each - {gone} for other, each in above.items() if other != gone}
        if step % 3 == 0:
            assert readers(scheme) == above
            assert {name: scheme.predecessors(name) for name in scheme.classes} == above


@pytest.mark.parametrize("kind", FILTER_SCHEMES)
def test_degrees_and_which_filters_a_change_replaces(kind):
    scheme, extra = kind(FIVE, rng=random.Random(2)), kind in (Method1, Method2)
    first, keys = filters(scheme), {name: scheme.key(name) for name in FIVE}
    assert first["u1"].coefficients == [0]
    degrees = [len(first[name].coefficients) - 1 - extra for name in ("u2", "u3", "u4", "u5")]
    assert degrees == [1, 1, 2, 3]

    scheme.insert("u6", under="u1", over="u4")
    second = filters(scheme)
    scheme.remove("u3")
    third = filters(scheme)
    replaced = [
        {name for name in old.keys() & new.keys() if old[name] != new[name]}
        for old, new in ((first, second), (second, third))
    ]
    everything = [{"u2", "u3", "u4", "u5"}, {"u2", "u4", "u5", "u6"}]
    assert replaced == (everything if kind is LinHsu else [{"u4"}, {"u5"}])
    assert all(scheme.key(name) == keys[name] for name in FIVE if name != "u3")


@pytest.mark.parametrize("kind", FILTER_SCHEMES)
@pytest.mark.parametrize("new_keys", [False, True])
def test_a_removed_class_loses_its_root_but_as_printed_keeps_the_key(kind, new_keys):
    scheme = kind(FIVE, rng=random.Random(3))
    secret, saved = scheme.secret("u3"), scheme.derive("u3", "u5")
    scheme.remove("u3", new_keys=new_keys)
    assert scheme.filter("u5").key_at(scheme.root(secret, "u5")) != scheme.key("u5")
    assert (saved == scheme.key("u5")) != new_keys


@pytest.mark.parametrize("kind", FILTER_SCHEMES)
def test_a_class_gains_its_first_predecessor_and_loses_its_last(kind):
    scheme = kind({"low": []}, rng=random.Random(4))
    for _ in range(2):
        scheme.insert("top", over=["low"])
        assert readers(scheme) == {"low": {"top"}, "top": set()}
        scheme.remove("top")
        assert scheme.filter("low").coefficients == [0]


def test_akl_taylor_divides_as_the_order_does_and_replaces_every_key():
    scheme = AklTaylor(FIVE)
    for target in FIVE:
        dividing = {name for name in FIVE if scheme.exponent(target) % scheme.exponent(name) == 0}
        assert dividing == {target, *scheme.predecessors(target)}
    keys = {scheme.key(name) for name in FIVE}
    scheme.insert("u6", under=["u1"], over=["u4"])
    assert keys.isdisjoint(scheme.key(name) for name in scheme.classes)
    assert pow(2, scheme.modulus - 1, scheme.modulus) != 1  # not a prime


@pytest.mark.parametrize("kind", [Method1, Method2])
@pytest.mark.parametrize("radix", [2, 3, 10, 256, 65536])
def test_the_methods_in_any_radix(kind, radix):
    scheme = kind(FIVE, radix=radix, rng=random.Random(radix))
    scheme.insert("u6", under=["u1"], over=["u4"])
    for name in ("u2", "u4", "u5"):
        key, f = scheme.key(name), scheme.filter(name)
        assert is_shiftable(key, radix=radix, p=P)
        hidden = evaluate(f.coefficients, scheme.root(scheme.secret("u1"), name), P)
        assert hidden == shift(key, f.shift, radix=radix, p=P)
        assert scheme.derive("u1", name) == key


def test_the_hidden_value_changes_with_every_update():
    """Left to chance, the same shift would come up about nine times here."""
    scheme = Method2({"top": [], "low": ["top"]}, radix=65536, rng=random.Random(5))
    shifts = [scheme.filter("low").shift]
    for _ in range(150):
        scheme.insert("visitor", over=["low"])
        shifts.append(scheme.filter("low").shift)
        scheme.remove("visitor")
        shifts.append(scheme.filter("low").shift)
    assert all(old != new for old, new in itertools.pairwise(shifts))


def test_a_seed_repeats_a_run():
    first, again, other = (filters(Method1(FIVE, rng=random.Random(seed))) for seed in (1, 1, 2))
    assert first == again != other


def test_only_the_ca_reads_an_enrolment():
    key, secret, n_ca = P - 2, curve.Q - 2, 12345
    message = curve.encrypt_enrolment(key, secret, curve.public_point(n_ca))
    assert curve.decrypt_enrolment(message, n_ca) == (key, secret)
    assert key.to_bytes(66) not in message and secret.to_bytes(66) not in message
    with pytest.raises(InvalidTag):
        curve.decrypt_enrolment(message, n_ca + 1)


def test_the_ca_works_from_the_enrolment_that_it_decrypts(monkeypatch):
    encrypt = curve.encrypt_enrolment
    monkeypatch.setattr(curve, "encrypt_enrolment", lambda k, n, p_ca: encrypt(k + 1, n, p_ca))
    scheme = JengWang(FIVE, rng=random.Random(6))
    assert scheme.derive("u1", "u2") == scheme.key("u2") + 1


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda scheme: scheme.insert("u6", under=["u4"], over=["u1"]), "cycle: .*u6"),
        (lambda scheme: scheme.insert("u6", under=["u6"]), "cycle: u6 over u6"),
        (lambda scheme: scheme.insert("u2"), "exists"),
        (lambda scheme: scheme.insert("u6", under=["u9"]), "no class named 'u9'"),
        (lambda scheme: scheme.insert("u6", over=["u9"]), "no class named 'u9'"),
        (lambda scheme: scheme.remove("u9"), "no class named 'u9'"),
        (lambda scheme: scheme.derive("u9", "u1"), "no class named 'u9'"),
        (lambda scheme: scheme.derive("u1", "u9"), "no class named 'u9'"),
        (lambda _: Wu({"a": ["b"], "b": ["a"]}), "cycle"),
        (lambda _: Method2(FIVE, radix=1), "radix"),
    ],
)
def test_a_mistake_is_named_and_changes_nothing(mistake, message):
    scheme = Method2(FIVE, rng=random.Random(7))
    before = filters(scheme)
    with pytest.raises(UsageError, match=message):
        mistake(scheme)
    assert filters(scheme) == before


def test_nothing_imports_the_papers_schemes_but_their_command():
    importers = set()
    for path in [*ROOT.glob("hackey_vault/**/*.py"), *ROOT.glob("plugins/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [getattr(node, "module", None) or "", *(each.name for each in node.names)]
                if any("paper" in name.split(".") for name in names):
                    importers.add(path.relative_to(ROOT).as_posix())
    assert importers == {"hackey_vault/cli/paper.py"}
