"""The benchmark's arithmetic and its tables. No test rests on how long anything takes."""

import itertools
import math
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch

from tests.helpers import ROOT
from torch_sfm import Run, SpinFermionModel
from torch_sfm.benchmark import release
from torch_sfm.benchmark.chains import Bench, Counts, cost_rows
from torch_sfm.benchmark.scaling import _costs, power_of
from torch_sfm.benchmark.solvers import condition_numbers
from torch_sfm.benchmark.timing import Measured, in_turns
from torch_sfm.cli import main
from torch_sfm.cli.benchmark import _STUDIES
from torch_sfm.kernel.twin import Kernel
from torch_sfm.observables.order_parameter import SLOWEST

ROUNDING = 0.016  # A table has three digits, so each of three numbers may be off by half a percent.


def quick_benchmark(folder, *arguments):
    assert main(["benchmark", *arguments, "--quick", "--threads", "1", "--dir", str(folder)]) == 0
    return folder / "quick"


def read_table(path):
    """Return the values of each row, without their errors, under the row's first cell."""
    _, _, *rows = (line.strip("|").split("|") for line in path.read_text().splitlines() if line.startswith("|"))
    return {name.strip(): [float(cell.split("±")[0]) for cell in cells if cell.strip()] for name, *cells in rows}


def assert_is_product(table, product, first, second):
    assert table[product][:2] == pytest.approx(np.multiply(table[first][:2], table[second][:2]), rel=ROUNDING)
    for name, values in table.items():
        if len(values) == 3:
            assert values[2] == pytest.approx(values[0] / values[1], rel=ROUNDING), name


def test_relative_errors_add_in_quadrature():
    first, second = Measured(10, 0.3), Measured(2, 0.08)
    assert str(first * second) == "20 ± 1"
    assert str(first / second) == "5 ± 0.25"
    assert str(first / 4) == "2.5 ± 0.075"


def test_timers_take_turns_and_the_first_round_is_not_counted():
    clock = itertools.count()
    first, second = in_turns([clock.__next__, clock.__next__], rounds=3)
    assert (first.value, second.value) == (4, 5)  # the means of 2, 4, 6 and of 3, 5, 7
    assert first.error == pytest.approx(2 / math.sqrt(3))


def test_a_power_law_gives_its_exponent():
    x = np.array([1, math.e, math.e**2])
    exponent, fitted = power_of(x, [Measured(value, value / 10) for value in 3 * x**0.75])
    assert (exponent.value, exponent.error) == pytest.approx((0.75, 0.1 / math.sqrt(2)))
    assert fitted == pytest.approx(3 * x**0.75)


def made_up_counts(tau_int, forces, iterations=0):
    """The counts of a run whose slowest quantity has this τ_int, with an error of a tenth."""
    taus = dict.fromkeys(SLOWEST, 0.5) | {SLOWEST[1]: tau_int}
    observables = {name: SimpleNamespace(tau_int=tau, tau_int_error=tau / 10) for name, tau in taus.items()}
    sampler = {"forces": forces, "iterations": iterations}
    return Counts(None, SimpleNamespace(observables=observables, sampler=sampler, run=SimpleNamespace(samples=100)))


def test_a_table_of_costs_has_the_products_of_the_counts_and_the_times(tmp_path):
    rows = cost_rows([made_up_counts(10, 15), made_up_counts(2, 3)], [Measured(0.5), Measured(0.025)])
    Bench(tmp_path, True, 100, "", []).report("costs", "A title", ["", "paper", "default", "ratio"], rows)
    assert (tmp_path / "costs.md").read_text().splitlines() == [
        "A title. Threads: 1.",
        "",
        "|                              | paper    | default      | ratio    |",
        "| ---------------------------- | -------- | ------------ | -------- |",
        "| forces per effective sample  | 150 ± 15 | 6 ± 0.6      | 25 ± 3.5 |",
        "| seconds per force            | 0.5      | 0.025        | 20       |",
        "| seconds per effective sample | 75 ± 7.5 | 0.15 ± 0.015 | 500 ± 71 |",
    ]


def test_the_scaling_studies_count_each_cost_for_an_effective_sample(tmp_path):
    bench = Bench(tmp_path, True, 100, "", [])
    bench.time_forces = lambda *runs: [Measured(0.02)]
    costs = _costs(bench, made_up_counts(tau_int=2, forces=3, iterations=37))
    assert list(map(str, costs)) == ["2 ± 0.2", "6 ± 0.6", "100 ± 10", "0.12 ± 0.012"]


def test_the_table_of_releases_sets_the_baseline_over_today(tmp_path, monkeypatch):
    programs = [[made_up_counts(5, 4), made_up_counts(7, 4)], [made_up_counts(2, 3)]]
    monkeypatch.setattr(release, "_sample", lambda *arguments: programs)
    monkeypatch.setattr(release, "_time_and_memory", lambda *arguments: [[Measured(0.2), Measured(0.4)]] * 2)
    release.release(Bench(tmp_path, False, 100, "old", ["B"]))
    assert read_table(tmp_path / "release.md") == {
        "B: samples": [200, 100],
        "B: peak memory, GB": [0.2, 0.4, 0.5],
        "B: tau_int": [6, 2, 3],
        "B: seconds per trajectory": [0.2, 0.4, 0.5],
        "B: seconds per effective sample": [1.2, 0.8, 1.5],
        "main job: seconds per sample": [0.2, 0.4, 0.5],
    }


def test_a_mean_over_seeds_has_the_larger_of_its_two_errors():
    assert str(release._over_seeds([Measured(5, 0.3), Measured(7, 0.4)])) == "6 ± 1"  # from the scatter
    assert str(release._over_seeds([Measured(6, 0.3), Measured(6, 0.4)])) == "6 ± 0.25"
    assert str(release._over_seeds([Measured(6, 0.3)])) == "6 ± 0.3"


def test_a_source_tree_without_its_kernel_is_refused(tmp_path, capsys):
    (tmp_path / "torch_sfm/kernel").mkdir(parents=True)
    assert main(["benchmark", "release", "--baseline", str(tmp_path), "--dir", str(tmp_path)]) != 0
    assert "python setup.py build_ext --inplace" in capsys.readouterr().err


@pytest.mark.slow
def test_a_source_tree_is_sampled_and_timed_with_its_own_code(tmp_path):
    tree = tmp_path / "tree"
    for folder in ("torch_sfm", "recipes"):
        shutil.copytree(ROOT / folder, tree / folder)
    with open(tree / "torch_sfm/__init__.py", "a") as file:
        file.write(f"import sys; print(sys.argv[0], file=open({str(tmp_path / 'starts')!r}, 'a'), flush=True)\n")
    folder = quick_benchmark(tmp_path, "release", "--baseline", str(tree), "--cases", "A", "--max-samples", "60")
    assert (tmp_path / "starts").read_text().split() == ["-m", "-c"]  # once to sample, and once to be timed
    table = read_table(folder / "release.md")
    assert table["A: samples"] == [60, 60] and table["A: tau_int"][2] == 1


def test_the_condition_number_is_that_of_the_dense_matrix():
    model = SpinFermionModel(L=4, beta=0.4, g=2).double()
    phi = torch.randn(model.field_shape, dtype=torch.float64)
    basis = torch.eye(256, dtype=torch.complex128).view(-1, 2, 2, *model.lattice_shape)
    matrix, free = (model.D(field, basis).view(256, 256).T for field in (phi, 0 * phi))
    expected = [float(torch.linalg.cond(each)) ** 2 for each in (matrix, torch.linalg.solve(free, matrix))]
    assert condition_numbers(model, phi) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
def test_the_comparison_has_the_counts_of_its_stored_chains(tmp_path, capsys):
    folder = quick_benchmark(tmp_path, "compare")
    assert (folder / "compare.md").read_text() in capsys.readouterr().out
    table = read_table(folder / "compare.md")
    runs = [Run(path) for path in (folder / "chains").iterdir()]
    paper, ours = sorted(runs, key=lambda run: not (run.folder / "tolerance.json").exists())
    for name in ("acceptance", "forces"):
        table[f"stored {name}"] = [np.concatenate(run.series(name)).mean() for run in (paper, ours)]
    assert table["acceptance"] == pytest.approx(table["stored acceptance"], rel=ROUNDING)
    assert_is_product(table, "forces per effective sample", "stored forces", "tau_int")
    assert_is_product(table, "seconds per effective sample", "forces per effective sample", "seconds per force")


@pytest.mark.slow
def test_every_study_keeps_its_table(tmp_path):
    folder = quick_benchmark(tmp_path, "all", "--baseline", sys.executable, "--device", "cpu")
    assert {path.stem for path in folder.glob("*.md")} == set(_STUDIES)
    assert [path.name for path in folder.glob("*.md") if " nan" in path.read_text()] == []
    flavors = read_table(folder / "flavors.md")
    assert_is_product(flavors, "seconds per effective sample", "forces per effective sample", "seconds per force")
    releases = read_table(folder / "release.md")
    for case in "ABCDSW":
        assert releases[f"{case}: samples"] == [200, 200]
        names = ("seconds per effective sample", "seconds per trajectory", "tau_int")
        assert_is_product(releases, *(f"{case}: {name}" for name in names))


@pytest.mark.slow
def test_the_study_for_a_gpu_checks_its_numbers(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("torch_sfm.benchmark.gpu._CASES", ("A",))
    folder = quick_benchmark(tmp_path, "gpu", "--device", "cpu")
    assert "| yes " in (folder / "gpu.md").read_text()
    to_modes = Kernel.to_modes
    monkeypatch.setattr(Kernel, "to_modes", lambda *arguments: 1.05 * to_modes(*arguments))
    assert main(["benchmark", "gpu", "--device", "cpu", "--quick", "--dir", str(tmp_path)]) != 0
    assert "differ from the CPU's in A" in capsys.readouterr().err
