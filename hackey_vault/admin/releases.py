"""Which earlier releases open a vault, so that an admin is warned before one is locked out."""

from collections.abc import Collection

from ..words import some

KNOWN_FEATURES: dict[str, set[str]] = {"1.0": set(), "1.1": {"admins", "floors", "signed"}}
"""The features that each earlier release knows. It refuses a vault that uses any other."""


def upgrade_warning(present: Collection[str], added: Collection[str]) -> str:
    """The warning for a change that adds features, or "" if it locks out no further release."""
    if not any(
        known.issuperset(present) and not known.issuperset(added)
        for known in KNOWN_FEATURES.values()
    ):
        return ""
    named = f"feature{'s' * (len(added) > 1)} {some(map(repr, sorted(added)))}"
    return (
        f"from this change on the vault uses the {named}, and older "
        "releases of hackey-vault will stop opening it; everyone must upgrade"
    )
