"""Running the Python blocks of a page under docs/."""

import re

from . import ROOT


def python_blocks(page, start="", end=None):
    """The code under each heading of a page, or of the part of it from `start` up to `end`."""
    text = (ROOT / "docs" / page).read_text()
    part = text[text.index(start) : text.index(end) if end else None]
    blocks = {}
    for section in re.split(r"^##+ ", part, flags=re.M):
        if code := re.findall(r"^```python\n(.*?)^```", section, flags=re.M | re.S):
            blocks[section.partition("\n")[0]] = "\n".join(code)
    assert blocks
    return blocks


def run_block(code, replacements, names=None):
    """Run code with the page's made-up places replaced by real ones, and return its variables."""
    for made_up, real in replacements.items():
        code = code.replace(made_up, real)
    names = {"__name__": "__main__", **(names or {})}
    exec(code, names)
    return names
