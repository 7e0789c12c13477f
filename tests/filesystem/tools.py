from importlib import import_module
from importlib.util import find_spec

from ..support import require


def tool(name):
    """Imported late, so that collecting the tests stays quick."""
    require(find_spec(name.partition(".")[0]), f"needs {name}")
    return import_module(name)
