"""The tutorial runs, and the reference is complete."""

import importlib
import json
import pkgutil
import re
import runpy
import shlex
from argparse import ArgumentParser

import h5py
import numpy as np
import pytest

import torch_sfm
from tests import dense
from tests.analysis.synthetic import landau_averages, write_landau_run, write_power_laws
from tests.helpers import BOSONS, ROOT, TINY, assert_agrees, assert_differs, random_field
from tests.observables.test_correlators import (
    MODELS,
    assert_is_within_five_percent,
    derivatives,
    log_weight,
    measurements,
)
from tests.storage.test_resume import tensorboard_points
from torch_sfm.analysis.report.folders import refresh
from torch_sfm.cli import COMMANDS, main
from torch_sfm.recipe import load_recipe
from torch_sfm.recipe.components import ACTIONS, OBSERVABLES, SAMPLERS, TUNERS
from torch_sfm.recipe.load import shipped_recipes
from torch_sfm.trees import flatten

REFERENCE = (ROOT / "docs/reference.md").read_text()
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def write_files_of(page, folder):
    """A block of code whose first line is a comment with a file's name stands for that file."""
    for code, name in re.findall(r"```\w+\n(# (\S+)\n.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL):
        (folder / name).write_text(code)


def test_the_tutorial(tmp_path, monkeypatch, capsys, caplog):
    write_files_of("tutorial.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    own = ["tuners.step_size.name=tuner.py:EnergyErrorStep", "observables.spin.name=spin.py:SpinSusceptibility"]
    assert main(["sample", "mine.yaml", "run.samples=40", *own]) == 0
    points = tensorboard_points("runs/mine")
    assert len(points["observables/structure_factor"]) == 20 and "tau_int/structure_factor" in points
    assert len({value for _, value in points["tuning/step_size"]}) > 2
    for script in ("script.py", "chain.py"):
        capsys.readouterr()
        runpy.run_path(script)
        assert "structure_factor" in capsys.readouterr().out
    assert main(["analyze", "runs/from_python", "--topics", "figure.py"]) == 0
    assert (tmp_path / "runs/from_python/analysis/figures/correlation.pdf").exists()
    assert "S(Q)" in capsys.readouterr().out
    refresh(tmp_path / "runs/from_python")
    assert "without your own topics (CorrelationFigure)" in caplog.text
    summary = json.loads((tmp_path / "runs/mine/analysis/summary.json").read_text())
    with h5py.File(tmp_path / "runs/mine/analysis/spectra.h5") as spectra:
        total = spectra["correlation/mean"][()].sum()
    assert summary["observables"]["structure_factor"]["mean"] > total > 0


@pytest.mark.slow
def test_the_tutorials_fermionic_observable_is_the_second_derivative_of_the_weight(tmp_path):
    write_files_of("tutorial.md", tmp_path)
    model = torch_sfm.SpinFermionModel(**MODELS["wider"])
    phi = random_field(model, 1)
    steps = list(dense.slices(model, phi))
    spin = np.kron(np.kron(dense.PAULI[0], dense.PAULI[2]), np.diag((-1.0) ** np.add.outer(*[range(4)] * 2).ravel()))
    slope, curvature = derivatives(lambda a: log_weight(model, steps, lambda *_: -a * spin).real)
    observable = runpy.run_path(tmp_path / "spin.py")["SpinSusceptibility"]()
    found = measurements(observable, model, phi, 900)["spin_susceptibility"]
    exact = (curvature + slope**2) / (model.beta * 16)
    assert_is_within_five_percent(found, exact)


@pytest.mark.slow
def test_the_page_on_python(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    code = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.DOTALL))
    exec(code, names)
    assert names["ratio"].value == pytest.approx(names["chi"].mean / names["result"]["chi_q1"].mean)
    assert names["later"]["pairing_d"].samples == len(names["fields"]) == 15


def test_the_page_on_analysis_fits_a_planted_crossing_and_exponent(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for size in (8, 16, 32):
        for r in (1.05, 1.1, 1.15, 1.2):
            write_landau_run(tmp_path / "runs/scan", rng, 2, size, r, 1.13)
    write_power_laws(tmp_path / "runs/wide", rng, 0.8, 1.5, L=20, beta=1, dtau=0.5)
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", (ROOT / "docs/analysis.md").read_text(), re.DOTALL)), names)
    assert_agrees((names["crossing"].r, names["crossing"].error), 1.13, max_error=0.01)
    assert_agrees((names["z_delta"].mean, names["z_delta"].error), 1.5, max_error=0.003)
    assert_agrees(names["critical"].observables, landau_averages(32, names["crossing"].r - 1.13), max_error=0.01)
    assert not list(tmp_path.rglob("analysis"))


@pytest.mark.slow
def test_the_guide_leads_to_the_critical_point(tmp_path, monkeypatch):
    write_files_of("guide.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    script = "".join(re.findall(r"```sh\n(.*?)```", (ROOT / "docs/guide.md").read_text(), re.DOTALL))
    for line in script.replace("\\\n", "").splitlines():
        assert main(shlex.split(line, comments=True)[1:]) == 0
    (found,) = json.loads((tmp_path / "runs/my_metal/analysis/critical.json").read_text())["models"].values()
    assert len(found["temperatures"]) == 2 and set(found["exponents"]) == {"delta", "z_delta", "z", "eta"}
    assert all(each["r_c"]["error"] <= 0.005 * each["r_c"]["mean"] for each in found["temperatures"])


@pytest.mark.slow
def test_the_page_on_the_critical_point(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (ROOT / "docs/critical.md").read_text(), {}
    assert main(shlex.split(re.search(r"```sh\n(.*?)```", page, re.DOTALL)[1])[1:]) == 0
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    assert list(names["line"].by_size[0.5]) == [6, 8]


@pytest.mark.slow
def test_the_notebook_finds_an_exponent_below_that_of_a_free_boson(tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(ROOT / "docs/first_exponent.ipynb", as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output["data"] for cell in notebook.cells for output in cell.get("outputs", []) if "data" in output]
    assert sum("image/png" in data for data in shown) == 2 and not list(tmp_path.iterdir())
    assert 1.2 < float(re.match(r"Exponent\(([\d.]+)", shown[-1]["text/plain"])[1]) < 1.8


@pytest.mark.thorough
def test_the_tutorials_terms_and_its_subclass_are_sampled(tmp_path, monkeypatch, capsys):
    write_files_of("tutorial.md", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    runpy.run_path("combined.py")
    assert "FreeBoson() + Quartic() + Sextic(w=0.5) + EasyPlane(mass=2)" in capsys.readouterr().out
    commands = re.findall(r"torch-sfm (sample .* model\..*)", (ROOT / "docs/tutorial.md").read_text())
    with_terms, with_subclass = map(str.split, commands)
    sizes = []
    for w in (0, 2):
        assert main([*with_terms, *BOSONS[1:], f"model.terms.sextic.w={w}", f"run.dir=w{w}"]) == 0
        summary = json.loads((tmp_path / f"w{w}/analysis/summary.json").read_text())
        assert not any("self-check" in warning for warning in summary["warnings"])
        sizes.append(summary["observables"]["phi2"])
    assert sizes[0]["mean"] > sizes[1]["mean"]
    assert_differs(*((size["mean"], size["error"]) for size in sizes))
    assert main([*with_subclass, *TINY[1:], *BOSONS, "run.samples=4", "run.dir=saturating"]) == 0
    assert torch_sfm.Run("saturating").model.settings["w"] == 0.5


def test_the_reference_lists_just_the_public_names():
    packages = [f"torch_sfm.{found.name}" for found in pkgutil.iter_modules(torch_sfm.__path__) if found.ispkg]
    modules = ["torch_sfm", "torch_sfm.io", *packages]
    public = {name: set(getattr(importlib.import_module(name), "__all__", ())) for name in modules}
    rows = re.findall(r"^\| `(torch_sfm[.\w]*)` \|(.*)\|$", REFERENCE, re.MULTILINE)
    assert {name: set(re.findall(r"`(\w+)`", row)) for name, row in rows} == {k: v for k, v in public.items() if v}
    assert all(hasattr(importlib.import_module(module), name) for module, names in public.items() for name in names)


def test_the_reference_lists_every_recipe_key_and_flag():
    choices = [f"sampler={name}" for name in SAMPLERS] + [f"sampler.action={name}" for name in ACTIONS]
    choices += [f"tuners.{slot}={name}" for slot, names in TUNERS.items() for name in names]
    choices += [f"observables.{name}=on" for name in OBSERVABLES]
    choices += ["target.density=2"]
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
