"""Every break against every kind of filter, in one story: a reader comes, and then goes."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from random import Random
from typing import NamedTuple

from . import breaks
from .earlier import JengWang, LinHsu, Wu
from .filter_scheme import Filter, FilterScheme
from .methods import Method1, Method2
from .throwaway import Exhibit, as_filter, exhibits

SCHEMES: dict[str, type[FilterScheme]] = {
    "wu": Wu,
    "jeng_wang": JengWang,
    "lin_hsu": LinHsu,
    "method_1": Method1,
    "method_2": Method2,
}


class Version(NamedTuple):
    filter: Filter
    key: int
    """The right answer. It judges the guesses, and no break is given it."""
    visitor_root: int
    """Where the reader who comes and goes would evaluate this version."""


def successes(predecessors: int, trials: Iterable[object]) -> dict[str, dict[str, int]]:
    """For each target and each break, in how many of the `trials` it found a key."""
    table: dict[str, Counter[str]] = {}
    for _ in trials:
        for target, story in _stories(predecessors):
            table.setdefault(target, Counter()).update(run_breaks(story))
    return {target: dict(counts) for target, counts in table.items()}


def run_breaks(story: Sequence[Version]) -> dict[str, int]:
    """Return 1 for each break that finds a key which its party should not have, else 0."""
    before, during, after = story
    found = {
        attack.__name__: any(
            not attack(old.filter, new.filter).isdisjoint({old.key, new.key})
            for old, new in ((before, during), (during, after))
        )
        for attack in (breaks.lin_hsu, breaks.tripathy_paul, breaks.public_data)
    }
    old_key = during.filter.key_at(during.visitor_root)
    guesses = breaks.removed_reader(during.filter, after.filter, old_key, [after.visitor_root])
    found["removed_reader"] = after.key in guesses
    return {name: int(success) for name, success in found.items()}


def scheme_story(
    kind: type[FilterScheme], predecessors: int, rng: Random | None = None
) -> list[Version]:
    """The removal renews the key. Under the paper's own rule there would be nothing to break."""
    above = [f"u{number}" for number in range(predecessors)]
    scheme = kind({"low": above, **dict.fromkeys(above, ())}, rng=rng)
    before = Version(scheme.filter("low"), scheme.key("low"), 0)
    scheme.insert("visitor", over=["low"])
    secret = scheme.secret("visitor")
    during = Version(scheme.filter("low"), scheme.key("low"), scheme.root(secret, "low"))
    scheme.remove("visitor", new_keys=True)
    after = Version(scheme.filter("low"), scheme.key("low"), scheme.root(secret, "low"))
    return [before, during, after]


def vault_story(versions: Sequence[Exhibit]) -> list[Version]:
    """The filters exactly as the manifests hold them."""
    return [
        Version(
            as_filter(each.published.secure_filter()),
            int.from_bytes(each.value),
            each.visitor.root(each.context, each.published.salt),
        )
        for each in versions
    ]


def control_story(versions: Sequence[Exhibit], *, keep_value: bool = False) -> list[Version]:
    """The same filters with the first one's salt throughout, and perhaps its value and shift."""
    salt, story = versions[0].published.salt, []
    for each in versions:
        source = versions[0] if keep_value else each
        secure = each.rebuilt(salt, source.value, source.published.shift)
        root = each.visitor.root(each.context, salt)
        story.append(Version(as_filter(secure), int.from_bytes(source.value), root))
    return story


def _stories(predecessors: int) -> Iterator[tuple[str, list[Version]]]:
    for name, kind in SCHEMES.items():
        yield name, scheme_story(kind, predecessors)
    key_filters, carriers = exhibits(predecessors)
    yield "vault_key_filter", vault_story(key_filters)
    yield "vault_carrier", vault_story(carriers)
    yield "control_fixed_salt", control_story(key_filters)
    yield "control_fixed_salt_and_value", control_story(key_filters, keep_value=True)
