import re

import pytest

import jaxdnm as dnm
from tests.helpers import ROOT, code_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.grid
@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda p: p.name)
def test_code_runs_and_prints_what_its_comments_say(page, monkeypatch, tmp_path, capsys):
    (tmp_path / "data").symlink_to(ROOT / "data")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in code_blocks(page):
        exec(compile(block, page.name, "exec"), names)
        printed = capsys.readouterr().out
        for promise in re.findall(r"^\s*print\(.*\)  # (.*)$", block, re.MULTILINE):
            assert promise.removesuffix("...") in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_no_formula_holds_an_escape_that_markdown_would_take_for_its_own(page):
    for formula in re.findall(r"\$[^$\n]+\$", page.read_text()):
        assert not re.search(r"\\[|{}_!]", formula)


def test_every_public_name_is_in_the_api_page():
    page = (ROOT / "docs" / "api.md").read_text()
    assert set(re.findall(r"^::: jaxdnm\.(\w+)", page, re.MULTILINE)) >= {*dnm.__all__, "plot"}
