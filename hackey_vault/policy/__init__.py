"""The state that a vault should be in, as a TOML file, and the changes that lead there."""
