"""Links between the pages lead to a file, and to a heading in it."""

import re
import tomllib

import pytest

from tests.support import DOCS, read_page

README = DOCS.parent / "README.md"
PAGES = [README, DOCS.parent / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]
CODE = "".join(path.read_text("utf-8") for path in (DOCS.parent / "pilotfix").rglob("*.py"))


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)


def anchors(page):
    """As GitHub makes them."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]


def resolves(page, link):
    name, _, anchor = link.partition("#")
    target = page.parent / name if name else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_resolves(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page))
    assert [link for link in links if not resolves(page, link)] == []


def test_the_code_names_only_pages_that_exist():
    named = set(re.findall(r"docs/([\w-]+\.md)", CODE))
    assert named and named <= {page.name for page in PAGES}


def test_the_code_cites_every_equation_of_the_theory_page_and_no_other():
    citations = re.findall(r"docs/theory\.md, equations? (\d+)(?: and (\d+))?", CODE)
    numbered = re.findall(r"^    .*  \((\d+)\)$", (DOCS / "theory.md").read_text("utf-8"), re.M)
    assert numbered == [str(number + 1) for number in range(len(numbered))]
    assert {number for pair in citations for number in pair if number} == set(numbered)


def test_the_code_cites_only_headings_and_equations_that_exist():
    code = " ".join(CODE.split())
    headings = re.findall(r'docs/([\w-]+\.md), "(.*?)"', code)
    equations = re.findall(r"docs/([\w-]+\.md),? \(?equations? \(?(\d+)", code)
    assert headings and equations
    absent = [(page, text) for page, text in headings if f"# {text}\n" not in read_page(page)]
    absent += [(page, n) for page, n in equations if f"({n})" not in read_page(page)]
    assert absent == []


def test_the_readmes_table_lists_every_page():
    table = README.read_text("utf-8").partition("## Pages")[2].partition("\n## ")[0]
    names = (page.relative_to(README.parent).as_posix() for page in PAGES if page != README)
    assert [name for name in names if f"]({name})" not in table] == []


def test_the_architecture_page_has_the_layers_that_are_enforced_and_draws_real_folders():
    settings = tomllib.loads((DOCS.parent / "pyproject.toml").read_text("utf-8"))
    layers = settings["tool"]["importlinter"]["contracts"][0]["layers"]
    rows = re.findall(r"^(\d)\. (.*)", (DOCS / "architecture.md").read_text("utf-8"), re.M)
    assert {(int(layer), name) for layer, row in rows for name in re.findall("`(.*?)`", row)} == {
        (number, name)
        for number, layer in enumerate(reversed(layers), 1)
        for name in layer.split(" | ")
    }
    drawn = re.findall(
        r'class="code"[^>]*>(.*?)<', (DOCS / "images/pipeline.svg").read_text("utf-8")
    )
    assert drawn and all((DOCS.parent / "pilotfix" / folder).is_dir() for folder in drawn)
