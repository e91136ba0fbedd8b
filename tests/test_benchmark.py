"""The benchmark's arithmetic and its tables. No test rests on how long anything takes."""

import itertools
import math
import sys

import numpy as np
import pytest
import torch

from torch_sfm import Run, SpinFermionModel
from torch_sfm.benchmark.scaling import _exponent
from torch_sfm.benchmark.solvers import condition_numbers
from torch_sfm.benchmark.timing import Measured, in_turns
from torch_sfm.cli import main
from torch_sfm.cli.benchmark import _STUDIES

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
    exponent, fitted = _exponent(x, [Measured(value, value / 10) for value in 3 * x**0.75])
    assert (exponent.value, exponent.error) == pytest.approx((0.75, 0.1 / math.sqrt(2)))
    assert fitted == pytest.approx(3 * x**0.75)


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
    folder = quick_benchmark(tmp_path, "all", "--baseline", sys.executable)
    assert {path.stem for path in folder.glob("*.md")} == set(_STUDIES)
    assert [path.name for path in folder.glob("*.md") if " nan" in path.read_text()] == []
    flavors = read_table(folder / "flavors.md")
    assert_is_product(flavors, "seconds per effective sample", "forces per effective sample", "seconds per force")
    release = read_table(folder / "release.md")
    for case in "ABC":
        assert release[f"{case}: samples"] == [200, 200]
        assert release[f"{case}: tau_int"][2] == 1  # The baseline is this very program, so it makes the same chain.
        names = ("seconds per effective sample", "seconds per trajectory", "tau_int")
        assert_is_product(release, *(f"{case}: {name}" for name in names))
