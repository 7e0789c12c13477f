"""The state that a vault should be in, as a TOML file, and the changes that lead there."""

from .apply import apply_policy

__all__ = ["apply_policy"]
