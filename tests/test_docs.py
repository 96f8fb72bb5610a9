"""The Python blocks of the README and the manual, now and as released, run with no warning."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pymc_is as pmis

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


# Released code that a page still holds, to the letter, runs once.
RUN = {code_of(page): page for page in [*sorted(ROOT.glob("tests/released/*.md")), *PAGES]}


@pytest.mark.parametrize(
    "page", [page for code, page in RUN.items() if code], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for library in re.findall(r"(?:import|from) (causalpy|pymc_marketing|bambi)", code_of(page)):
        pytest.importorskip(library)
    names = {}
    exec(compile(code_of(page), page.name, "exec"), names)
    plt.close("all")
    assert all(x.reliable for x in names.values() if isinstance(x, pmis.Estimate))


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in pmis.__all__ if f"`{name}" not in text] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
