"""The commands that the manual shows are run, with shorter chains.

test_docs.py runs those of the guide, the tutorial and the page on the critical point as they stand, and
test_benchmark.py the benchmarks. Launchers such as torchrun are left off here, and are tested in tests/launch.
"""

import re
import shlex
from pathlib import Path

import pytest

from tests.helpers import ROOT, TINY
from torch_sfm.cli import COMMANDS, main

SHORTER = {
    "sample": ["model.beta=2", "run.warmup=12", "run.samples=20", "run.progress=false"],
    "critical": ["run.max_time=5s", "run.progress=false"],
}
TESTED_ELSEWHERE = {"guide.md", "tutorial.md", "critical.md", "speed.md"}
PROGRAM = rf"(?:torch-sfm|-m torch_sfm) ((?:{'|'.join(COMMANDS)}) [^`\n]+)"


def commands_of(page):
    """Capital letters such as FOLDER, and shell variables, stand for what only the user knows."""
    lines = re.findall(PROGRAM, page.read_text())
    return [shlex.split(line, comments=True) for line in lines if not re.search(r"\$|[A-Z]{4}", line)]


PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES = [page for page in PAGES if page.name not in TESTED_ELSEWHERE and commands_of(page)]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_commands_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for command in commands_of(page):
        words = [word.replace("*", "any") for word in command]
        # A page may speak of a run that the reader is taken to have already.
        for seed, folder in enumerate(word for word in words if word.startswith("runs/")):
            if not Path(folder).exists():
                assert main(["sample", *TINY, f"run.dir={folder}", f"run.seed={seed}"]) == 0
        if "disorder" in words:
            words.append("scan.model.disorder.seed=[1, 2]")
        assert main(words + SHORTER.get(words[0], [])) == 0, command
