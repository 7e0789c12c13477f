"""A public key as people pass it on."""

import textwrap

import pytest

from hackey_vault import UsageError
from hackey_vault.identity.keys import Identity
from hackey_vault.identity.typed import given_key

OWNER = Identity(bytes(32))
KEY, OTHER = OWNER.public_key, Identity(bytes([1] * 32)).public_key


def wrapped(text, width, between):
    return between.join(textwrap.wrap(text, width))


PASTED = [
    f"> {KEY[:70]}\n> {KEY[70:]}\n",
    f">> {KEY[:3]}\r\n> > {KEY[3:]}",
    f"Hi Ann,\n\nmy key is “{KEY.upper()}”.\n\nBob\n",
    f"```\n{KEY}\n```",
    f'bob = "{KEY}"',
    f"bob  {KEY}\n> {KEY}",
    wrapped(KEY, 75, "=\n"),
    wrapped(KEY, 40, "-\n    "),
    wrapped(KEY, 4, "\u00a0"),
    wrapped(KEY, 30, "\u00ad\u200b"),
]


@pytest.mark.parametrize("text", PASTED)
def test_as_text_and_in_a_file(tmp_path, text):
    assert given_key(text) == KEY
    for encoding in ("utf-8-sig", "utf-16", "utf-16-le"):
        (tmp_path / "bob.pub").write_bytes(text.encode(encoding))
        assert given_key(tmp_path / "bob.pub") == given_key("bob.pub", str(tmp_path)) == KEY


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"> {KEY[:70]}", "checksum"),
        (f"> {KEY[:70]}\n> {KEY[71:]} and so on", "checksum"),
        (f"{KEY}0", "checksum"),
        (f"new: {OTHER[:-1]}\n> old: {KEY}", "checksum"),
        (f"{KEY}\n{OTHER}", "2 public keys"),
        (f"# {KEY}\n{OWNER.secret_text()}", "secret key"),
        (f"{KEY} {wrapped(OWNER.secret_text(), 9, '> ')}", "secret key"),
        ("", "public key"),
        ("bob.pbu", "public key"),
    ],
)
def test_nothing_is_guessed(tmp_path, text, reason):
    (tmp_path / "k").write_text(text)
    for given in (text, tmp_path / "k"):
        with pytest.raises(UsageError, match=reason) as caught:
            given_key(given)
        assert OWNER.secret_text()[20:26].lower() not in str(caught.value).lower()


def test_a_path_to_something_else(tmp_path):
    (tmp_path / "big").write_bytes(bytes(1 << 20))
    for path, reason in ((tmp_path, "directory"), (tmp_path / "big", "too large")):
        with pytest.raises(UsageError, match=reason):
            given_key(path)


def test_a_change_takes_both(org):
    (org.home / "k").write_text(OTHER)
    org.change().add_member("erin", "eng", key=PASTED[0]).replace_key(
        "bob", org.home / "k"
    ).commit()
    people = org.fs()._vault.manifest().hierarchy.people
    assert (people["erin"], people["bob"]) == (KEY, OTHER)
