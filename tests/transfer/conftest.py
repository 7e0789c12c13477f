from ..support.stores import fs  # noqa: F401
