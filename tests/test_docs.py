"""The README's commands, the API's examples and the story run as written."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from .support import ROOT, require

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
    assert found
    return "".join(found)


def output(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-2000:]
    return result.stdout


def run_the_readme(python, folder):
    """Run its commands word for word, with the `hackey` that lies beside this Python."""
    folder.mkdir()
    path = f"{python.parent}:{os.environ['PATH']}"
    options = {"cwd": folder, "env": {**os.environ, "PATH": path}}
    shown = output("bash", "-e", "-c", blocks("README.md", "sh"), **options)
    assert "ship in March\nrefused: 3\n" in shown
    assert output(python, "-c", blocks("README.md", "python"), **options) == "ship in March\n\n"
    as_bob = ["hackey", "cat", "eng/plan.txt", "--vault", "./vault", "--key-file", "bob.key"]
    assert subprocess.run(as_bob, capture_output=True, **options).returncode == 3


def test_the_readme(tmp_path):
    run_the_readme(Path(sysconfig.get_path("scripts")) / "python", tmp_path / "readme")


def test_the_readme_lists_every_page_and_they_are_few():
    listed = re.findall(r"^\| \[\w+\]\(docs/(\w+\.md)\)", PAGES[0].read_text(), re.M)
    assert sorted(listed) == [page.name for page in PAGES[1:]]
    assert listed[0] == "guide.md" and len(listed) <= 18


def test_the_python_page(org):
    output(sys.executable, "-c", blocks("docs/python.md", "python"), cwd=org.home)
    assert (org.fs("bob").ls(""), org.fs().cat("eng/plans/q3.txt")) == ([], b"ship in March")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def test_the_story_from_a_wheel_and_from_a_git_url(tmp_path):
    """Both are built from the last commit, and run with the core's dependencies alone."""
    require((ROOT / ".git").exists(), "needs a git checkout")
    output(sys.executable, "-m", "venv", "--without-pip", tmp_path / "venv")
    python, url = tmp_path / "venv/bin/python", f"git+{ROOT.as_uri()}"
    uv = [sys.executable, "-m", "uv"]
    install = [*uv, "pip", "install", "--python", python]
    output("git", "clone", ROOT, tmp_path / "clone")
    output(*uv, "build", "--python", python, "--out-dir", tmp_path, tmp_path / "clone")
    output(*install, *tmp_path.glob("*.whl"))
    story = [python, ROOT / "examples/story.py"]
    counted = re.search(r"All ([\d,]+) files came back", output(*story, cwd=tmp_path))
    assert int(counted[1].replace(",", "")) > 500
    assert "mount" in output(python.with_name("hackey"), "--help", cwd=tmp_path)
    run_the_readme(python, tmp_path / "readme")

    output(*install, "--reinstall-package", "hackey-vault", url)
    assert "byte for byte" in output(*story, ROOT / "docs", cwd=tmp_path)
