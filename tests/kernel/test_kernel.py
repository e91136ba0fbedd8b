import ctypes
import shutil
import subprocess

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from tests.helpers import ROOT, random_field
from torch_sfm import SfmError, SpinFermionModel
from torch_sfm.errors import NumericalError
from torch_sfm.fermions import SchurAction
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.kernel import compiled
from torch_sfm.kernel.compiled import supported_variants
from torch_sfm.kernel.interface import ForceTerm, Sandwich
from torch_sfm.kernel.select import describe_kernel, make_kernel
from torch_sfm.model.lattice import symmetrize_modes
from torch_sfm.samplers import Metric

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="no C compiler")


def assert_equals_twin(model, variant):
    phi = random_field(model)
    tables = torch.randn(4, *model.lattice_shape, dtype=torch.complex64) * torch.tensor([1, 1, 1, 0.01]).view(
        4, 1, 1, 1
    )
    spinors = torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex64)
    scale, results = Metric.spread(symmetrize_modes(1 + torch.rand(model.lattice_shape)[..., : model.L // 2 + 1])), []
    for name in (variant, "torch"):
        kernel = make_kernel(model, name, 3, 200)
        kernel.set_field(phi)
        full, (x, y) = Sandwich(*map(kernel.table, tables.clone())), map(kernel.pack, spinors)
        single = Sandwich(full.after, None, full.before)
        outputs = [kernel.apply(op, x, torch.empty_like(x), adjoint) for op in (full, single) for adjoint in (0, 1)]
        outputs += [kernel.solve(full, x, 1e-7, adjoint)[0] for adjoint in (False, True)]
        results.append([*map(kernel.unpack, outputs), kernel.gradient(full, x, y)])
        modes = kernel.to_modes(phi.float(), scale)
        results[-1] += [modes, kernel.from_modes(modes, scale)]
        kernel.scale_by_mean(full, kernel.table(9 + tables[0], padding=1), kernel.table(tables[2]), 0.3)
        results[-1].append(kernel.unpack(kernel.apply(full, x, torch.empty_like(x))))
        results[-1].append(
            torch.tensor([kernel.squared_norm(x), kernel.gap_slope(full, ForceTerm(x, x + y, y, x - y), 3)])
        )
        noise = kernel.noise(torch.Generator())
        assert kernel.squared_norm(noise) == pytest.approx(float(kernel.unpack(noise).norm() ** 2), rel=1e-4)
    for ours, twin in zip(*results, strict=True):
        assert (ours - twin).norm() < 2e-6 * twin.norm()


@needs_compiler
def test_the_kernel_was_built():
    assert supported_variants(), "install the package again"


@pytest.mark.parametrize("variant", supported_variants())
@given(half=st.integers(2, 13), slices=st.integers(2, 70), components=st.integers(1, 3))
@example(half=20, slices=16, components=3)  # a slice larger than the first-level cache
@example(half=2, slices=800, components=3)  # and a line
@example(half=16, slices=49, components=3)
def test_the_kernel_equals_its_twin(variant, half, slices, components):
    assert_equals_twin(SpinFermionModel(L=2 * half, beta=slices / 10, n_components=components), variant)


@needs_compiler
def test_sixteen_lanes_work_on_any_processor(tmp_path, monkeypatch):
    """AVX-512's layout and shuffles, as portable code."""
    source = ROOT / "torch_sfm/kernel/csrc/generic.c"
    flags = ["-O0", "-w", "-shared", "-fPIC", "-DLANES=16"]
    subprocess.run(["cc", *flags, source, "-o", tmp_path / "wide.so", "-lm"], check=True, capture_output=True)
    monkeypatch.setattr(compiled, "load_library", lambda: ctypes.CDLL(tmp_path / "wide.so"))
    for size, beta in ((6, 1.7), (20, 4)):
        model = SpinFermionModel(L=size, beta=beta)
        assert make_kernel(model, "generic", 3, 9).table(torch.ones(model.lattice_shape)).shape[-1] == 16
        assert_equals_twin(model, "generic")


@pytest.mark.parametrize("variant", supported_variants())
def test_a_hard_solve_takes_the_twins_iterations_with_any_number_of_threads(variant):
    model = SpinFermionModel(L=6, beta=12, g=3)
    phi, source = random_field(model, 0), torch.randn(2, *model.lattice_shape, dtype=torch.complex64)
    results = []
    for name, threads in (("torch", 1), (variant, 1), (variant, 3)):
        torch.set_num_threads(threads)
        complement = SchurComplement(model, name, 5, 500)
        complement.set_field(phi)
        packed = complement.kernel.pack(source)
        solution, iterations = complement.solve(packed, 1e-5)
        assert (complement.apply(solution) - packed).norm() < 1.2e-5 * source.norm()
        results.append((solution, iterations))
    assert results[0][1] > 10 and abs(results[1][1] - results[0][1]) <= 1
    assert torch.equal(results[1][0], results[2][0])


@pytest.mark.parametrize("variant", [*supported_variants(), "torch"])
def test_a_failed_solve_raises_and_leaves_nothing_behind(variant):
    model = SpinFermionModel(L=6, beta=1.1)
    action, phi = SchurAction(kernel=variant), random_field(model)
    action.bind(model)
    pseudofermions, _ = action.heat_bath(phi, torch.Generator())
    before = action.gradient(phi, pseudofermions)
    with pytest.raises(NumericalError, match="did not converge"):
        action.gradient(phi * np.nan, pseudofermions)
    assert torch.equal(action.gradient(phi, pseudofermions), before)


def test_without_the_library_the_twin_runs_and_says_why(monkeypatch):
    monkeypatch.setattr(compiled, "load_library", lambda: None)
    model = SpinFermionModel(L=4, beta=1)
    assert "slower path (the compiled kernel was not built" in describe_kernel(
        model, make_kernel(model, "auto", 5, 9).name
    )
    with pytest.raises(SfmError, match="use kernel auto"):
        make_kernel(model, "avx2", 5, 9)
