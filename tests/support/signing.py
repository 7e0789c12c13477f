"""The story's vault, with signed classes and a read-only member."""

from .faults import new_org


def make_signed(org):
    """eng and audit are signed, and kim may only read them."""
    for name in ("eng", "audit"):
        org.authority.sign_class(name)
    org.change().add_member("kim", "eng", key=org.key("kim"), read_only=True).commit()
    return org


def signed_org(home, store="disk"):
    home.mkdir(exist_ok=True)
    return make_signed(new_org(home, store))
