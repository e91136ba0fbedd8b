"""The tutorial runs, and the reference is complete."""

import importlib
import json
import pkgutil
import re
import subprocess
import sys
from argparse import ArgumentParser

import h5py
import pytest

import torch_sfm
from tests.helpers import BOSONS, ROOT, TINY, Z_LIMIT
from tests.io.test_resume import tensorboard_points
from torch_sfm.cli import COMMANDS, main
from torch_sfm.io.folder import flatten
from torch_sfm.recipe import load_recipe
from torch_sfm.recipe.components import ACTIONS, SAMPLERS, TUNERS
from torch_sfm.recipe.load import shipped_recipes

REFERENCE = (ROOT / "docs/reference.md").read_text()
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_tutorial(tmp_path, monkeypatch):
    for code, name in re.findall(r"```\w+\n(# (\S+)\n.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL):
        (tmp_path / name).write_text(code)
    monkeypatch.chdir(tmp_path)
    assert main(["sample", "mine.yaml", "run.samples=40"]) == main(["sample", "mine.yaml"]) == 0
    assert len((tmp_path / "script.py").read_text().splitlines()) <= 10
    assert "structure_factor" in subprocess.run([sys.executable, "script.py"], capture_output=True, text=True).stdout
    for run, count in (("runs/from_recipe", 50), ("runs/from_python", 100)):
        points = tensorboard_points(run)
        assert len(points["observables/structure_factor"]) == count and "tau_int/structure_factor" in points
        assert len({value for _, value in points["tuning/step_size"]}) > 2
        assert main(["analyze", run, "--no-run-figures"]) == 0
        summary = json.loads((tmp_path / run / "analysis/summary.json").read_text())
        with h5py.File(tmp_path / run / "analysis/spectra.h5") as spectra:
            total = spectra["correlation/mean"][()].sum()
        assert summary["observables"]["structure_factor"]["mean"] > total > 0


def test_the_tutorials_own_term_is_sampled(tmp_path, monkeypatch):
    tutorial = (ROOT / "docs/tutorial.md").read_text()
    (tmp_path / "sextic.py").write_text(re.search(r"# sextic.py\n(.*?)```", tutorial, re.DOTALL)[1])
    command = re.search(r"torch-sfm (sample quick model.name.*)", tutorial)[1].split()
    monkeypatch.chdir(tmp_path)
    sizes = []
    for w in (0, 0.5):
        assert main([*command, *TINY[1:], *BOSONS[1:], f"model.w={w}", f"run.dir=w{w}"]) == 0
        summary = json.loads((tmp_path / f"w{w}/analysis/summary.json").read_text())
        assert not any("self-check" in warning for warning in summary["warnings"])
        sizes.append(summary["observables"]["phi2"])
    assert sizes[0]["mean"] - sizes[1]["mean"] > Z_LIMIT * (sizes[0]["error"] + sizes[1]["error"])


def test_the_reference_lists_just_the_public_names():
    packages = [f"torch_sfm.{found.name}" for found in pkgutil.iter_modules(torch_sfm.__path__) if found.ispkg]
    public = {name: set(importlib.import_module(name).__all__) for name in ("torch_sfm", *packages)}
    rows = re.findall(r"^\| `(torch_sfm[.\w]*)` \|(.*)\|$", REFERENCE, re.MULTILINE)
    assert {name: set(re.findall(r"`(\w+)`", row)) for name, row in rows} == {k: v for k, v in public.items() if v}
    assert all(hasattr(importlib.import_module(module), name) for module, names in public.items() for name in names)


def test_the_reference_lists_every_recipe_key_and_flag():
    choices = [f"sampler={name}" for name in SAMPLERS] + [f"sampler.action={name}" for name in ACTIONS]
    choices += [f"tuners.{slot}={name}" for slot, names in TUNERS.items() for name in names]
    keys = {key for choice in choices for key in flatten(load_recipe("critical_v5", [choice]).settings)}
    wanted = {f"`{key.removesuffix('.name')}`" for key in keys} | {f"`{name}`" for name in shipped_recipes()}
    for name, command in COMMANDS.items():
        command.add_arguments(parser := ArgumentParser(add_help=False))
        wanted |= {f"`{name}`", *(f"`{flag}" for action in parser._actions for flag in action.option_strings)}
    assert sorted(word for word in wanted if word not in REFERENCE) == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = [link for link in re.findall(r"\]\(([^)#]+)", page.read_text()) if not link.startswith("http")]
    assert [link for link in links if not (page.parent / link).exists()] == []
