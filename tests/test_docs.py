"""The manual's code runs, and its links lead somewhere."""

import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_and_links_to_what_exists(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    exec(
        compile("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), page.name, "exec"),
        {"__name__": "page"},
    )
    assert [link for link in re.findall(r"\]\(([\w./]+)\)", text) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("script", sorted((ROOT / "vignettes").glob("*.py")), ids=lambda script: script.name)
def test_a_vignette_runs_and_prints_its_findings(script, capsys):
    runpy.run_path(str(script))
    assert capsys.readouterr().out
