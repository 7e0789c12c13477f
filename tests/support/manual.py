"""Running the Python blocks of a page under docs/."""

import re

from . import ROOT


def python_blocks(page):
    """The code under each heading of a page."""
    blocks = {}
    for section in re.split(r"^##+ ", (ROOT / "docs" / page).read_text(), flags=re.M):
        if code := re.findall(r"^```python\n(.*?)^```", section, flags=re.M | re.S):
            blocks[section.partition("\n")[0]] = "\n".join(code)
    return blocks


def run_block(code, replacements, names=None):
    """Run code with the page's made-up places replaced by real ones, and return its variables."""
    for made_up, real in replacements.items():
        code = code.replace(made_up, real)
    names = {"__name__": "__main__", **(names or {})}
    exec(code, names)
    return names
