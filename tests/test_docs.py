"""The code of the README, the manual and the docstrings, now and as released, runs."""

import doctest
import inspect
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest

import pymc_is as pmis

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FUNCTIONS = [name for name in pmis.__all__ if inspect.isfunction(getattr(pmis, name))]


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


# Released code that a page still holds, to the letter, runs once.
RUN = {code_of(page): page for page in [*sorted(ROOT.glob("tests/released/*.md")), *PAGES]}


@pytest.mark.parametrize(
    "page", [page for code, page in RUN.items() if code], ids=lambda page: page.name
)
def test_the_code_runs_with_just_the_warnings_that_are_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for library in re.findall(r"(?:import|from) (causalpy|pymc_marketing|bambi)", code_of(page)):
        pytest.importorskip(library)
    names = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmis.ImportanceWarning)
        exec(compile(code_of(page), page.name, "exec"), names)
    plt.close("all")
    given = [str(w.message) for w in caught if w.category is pmis.ImportanceWarning]
    shown = re.findall(r"^ImportanceWarning: (.{20})", page.read_text("utf-8"), re.MULTILINE)
    assert len(given) == len(shown) and all(x in y for x, y in zip(shown, given, strict=True))
    assert all(x.reliable for x in names.values() if isinstance(x, pmis.Estimate))


class WithoutProgress(doctest.OutputChecker):
    def check_output(self, want, got, flags):
        return super().check_output(want, re.sub(r".*━.*\n?", "", got), flags)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_docstrings_example_gives_what_it_shows(name):
    function = getattr(pmis, name)
    names = {"np": np, "pm": pm, "pmis": pmis}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), names, name, None, 0)
    assert any(f"pmis.{name}(" in step.source for step in example.examples)
    assert doctest.DocTestRunner(WithoutProgress()).run(example).failed == 0
    plt.close("all")


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in pmis.__all__ if f"`{name}" not in text] == []


def test_a_search_for_a_warnings_words_finds_them_in_the_source():
    files = (ROOT / "pymc_is").rglob("*.py")
    source = re.sub(r'"\s+f?"', "", " ".join(file.read_text("utf-8") for file in files))
    page = (ROOT / "docs" / "reference" / "warnings.md").read_text("utf-8")
    quotes = re.findall(r"^> (.*)", page, re.MULTILINE)
    parts = [part.strip(" .") for quote in quotes for part in quote.split("…")]
    assert len(quotes) > 40 and [part for part in parts if part not in source] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []
