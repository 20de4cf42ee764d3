"""The manual's examples run and draw its pictures, and it covers the public surface."""

import re
import runpy

import pytest
from pages import DOCS, PAGES, blocks, commands, files, run, shown
from support import ROOT

import felod_dolfinx as felod
from felod_dolfinx.command.schema import SCHEMA

LESSONS = [page for page in PAGES if page.parent.name in ("tutorials", "howto")]
#: The pictures that a demo or a benchmark draws, and no example on their page.
FROM_ELSEWHERE = {"validation.md", "performance.md", "nonlinear.md"}


def named(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") or commands(page)], ids=named
)
@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.ranks)])
@pytest.mark.long
def test_examples(page, ranks, tmp_path):
    results, pictures = run(page, tmp_path, ranks)
    for result in results:
        assert result.stdout
        assert "FelodWarning" not in result.stderr
    assert page.name in FROM_ELSEWHERE or shown(page) <= set(pictures)


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_no_example_escapes_the_tests(page):
    fences = re.findall(r"(?m)^```(.*)", page.read_text())
    kinds = [kind for kind in fences[::2] if not kind.startswith("{")]
    assert len([kind for kind in kinds if kind not in ("python", "sh")]) == len(files(page))
    prose = re.sub(r"(?s)```.*?```", "", page.read_text())
    assert not re.search(r"\n\n {4}", prose), "an indented block is not run"


@pytest.mark.parametrize("page", LESSONS, ids=named)
def test_a_lesson_begins_with_an_example_and_its_picture(page):
    beginning = page.read_text().partition("\n## ")[0]
    assert 0 < beginning.index("```") < beginning.index("![")


def test_every_picture_is_shown():
    assert {path.name for path in (DOCS / "images").iterdir()} == set().union(*map(shown, PAGES))


def test_the_reference_has_every_public_name_and_key():
    topics = runpy.run_path(DOCS / "public.py")["TOPICS"]
    assert sorted(" ".join(topics.values()).split()) == sorted(felod.__all__)
    case = (DOCS / "reference" / "case-file.md").read_text()
    tables = [rule[0] if isinstance(rule, list) else rule for rule in SCHEMA.values()]
    keys = [key for table in tables for key in table if key != "*"]
    assert [key for key in keys if not re.search(rf"[`.]{key}\b", case)] == []


def test_links_lead_somewhere_in_the_plain_pages_too():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            other = page.parent / target if target else page
            assert other.exists(), (page, target)
            headings = re.findall(r"(?m)^#+ (.*)", other.read_text()) if anchor else [""]
            names = [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]
            assert anchor in names, (page, target, anchor)
