"""An admin is told to have everyone upgrade just when a change locks a release out."""

import json

from hackey_vault.admin.releases import KNOWN_FEATURES

from ..support import Org
from ..support.inline import run
from ..support.release import RELEASES

CHANGES = [
    "member remove bob --retire",
    "admin add alice",
    "class sign audit",
    "versions keep 30d",
    "check --record",
    "upgrade",
]


def warnings(org, words):
    return run(org, "root", *words.split(), "--yes").err.count("older releases")


def test_a_new_vault_is_never_warned(org, tmp_path):
    planned = run(org, "root", "versions", "keep", "1d", "--dry-run", "--json")
    assert json.loads(planned.out)["features"] == ["versions"]
    assert not any(warnings(org, each) for each in [*CHANGES, f"vault move {tmp_path}/new"])


def test_an_old_vault_is_warned_once_for_each_release_that_it_leaves(tmp_path, release):
    org = Org(tmp_path, made_by=release).with_story()
    assert [warnings(org, each) for each in CHANGES] == [1, 0, 0, 1, 0, 0]


def test_the_table_is_what_the_releases_know(each_release):
    program = "from hackey_vault.keys import manifest as m; print(*getattr(m, 'FEATURES', ()))"
    assert KNOWN_FEATURES.keys() == RELEASES.keys()
    assert (
        set(each_release.python("-c", program).out.split()) == KNOWN_FEATURES[each_release.version]
    )
