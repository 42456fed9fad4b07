"""The manual's examples run as written, and its links lead somewhere."""

import re
import shutil

import pytest
from launch import ROOT, run

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def runs():
    """`make test` runs every page on one rank, and `make test-long` on two."""
    for page in filter(examples, PAGES):
        # The fit in the README takes ten seconds, so only the long run has it.
        yield pytest.param(page, 1 if page.name == "README.md" else None, 1, id=f"{page.name}-1")
        yield pytest.param(page, None, 2, id=f"{page.name}-2", marks=pytest.mark.long)


@pytest.mark.parametrize(("page", "count", "ranks"), list(runs()))
def test_examples(page, count, ranks, tmp_path):
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    script = tmp_path / "example.py"
    blocks = [*examples(page)[:count], "print('reached the end')"]
    script.write_text("\n".join(blocks), encoding="utf-8")
    assert run(script, ranks=ranks, cwd=tmp_path).count("reached the end") == ranks


def test_links():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
