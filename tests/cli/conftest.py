from ..support.machines import machine  # noqa: F401
