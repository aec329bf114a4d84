"""Runs the snippets of the README and the manual, page by page."""

import pathlib
import re
import shlex

import jax
import pytest
from matplotlib import pyplot as plt

from gdinfer.cli import main

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [
    page
    for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run_without_warnings(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SLURM_JOB_ID", raising=False)
    text, names = page.read_text("utf-8"), {}
    with jax.enable_x64(False):  # as a new user has it
        for snippet in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(compile(snippet, page.name, "exec"), names)
        for command in re.findall(r"^gdinfer (fit .*)", text, re.MULTILINE):
            assert main(shlex.split(command)) == 0
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and not re.search(r"\bnan\b", printed, re.IGNORECASE)
