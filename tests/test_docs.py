"""The examples in the manual run: Python as doctests, and commands with the files shown beside them."""

import doctest
import re
import shlex
import shutil
from pathlib import Path

import pytest

import jaxcredit
from jaxcredit.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch, capsys):
    """A `toml` block that starts with a file's name is that file.

    A `console` block shows a command and some of its output.
    """
    text, session = page.read_text(encoding="utf-8"), {}
    shutil.copytree(ROOT / "calibration", tmp_path / "calibration")
    monkeypatch.chdir(tmp_path)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / link).exists(), link
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if language == "toml":
            Path(block.split()[1]).write_text(block, encoding="utf-8")
        elif language == "pycon":
            test = doctest.DocTestParser().get_doctest(block, session, page.name, None, 0)
            assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, clear_globs=False).failed
            session = test.globs
        elif language == "console":
            for command, *shown in (
                part.splitlines() for part in block.replace("\\\n", "").split("$ jaxcredit ")[1:]
            ):
                assert main(shlex.split(command)) == 0
                printed = " ".join(capsys.readouterr().out.split())
                assert all(" ".join(line.split()) in printed for line in shown if line != "..."), printed


def test_every_public_name_is_documented():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [
        name
        for name in jaxcredit.__all__
        if not (hasattr(jaxcredit, name) and re.search(rf"`{name}\b", text))
    ] == []
