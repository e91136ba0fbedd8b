"""The compiled kernel against its twin in torch."""

import ctypes
import importlib.machinery
import subprocess

import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from tests.helpers import random_field
from tests.kernel.sources import CSRC, needs_compiler
from torch_sfm import SfmError, SpinFermionModel
from torch_sfm.errors import NumericalError
from torch_sfm.fermions import SchurAction
from torch_sfm.fermions.matrices.schur import SchurComplement
from torch_sfm.fermions.solver import Solver
from torch_sfm.kernel import compiled
from torch_sfm.kernel.compiled import CompiledKernel, supported_variants
from torch_sfm.kernel.interface import ForceTerm, Sandwich
from torch_sfm.kernel.select import describe_kernel, make_kernel
from torch_sfm.kernel.twin import Kernel
from torch_sfm.samplers import Metric


def outputs_of(kernel, phi, tables, spinors, scale):
    """Return what a kernel's methods make of these inputs, by name, in layouts that are the same for all kernels."""
    kernel.set_field(phi)
    full = Sandwich(*map(kernel.table, tables.clone()))
    single = Sandwich(after=full.after, middle=None, before=full.before)
    x, y = map(kernel.pack, spinors)

    def applied(operator, adjoint=False):
        return kernel.unpack(kernel.apply(operator, x, torch.empty_like(x), adjoint))

    outputs = {}
    for adjoint in (False, True):
        outputs[f"two vertices, {adjoint=}"] = applied(full, adjoint)
        outputs[f"one vertex, {adjoint=}"] = applied(single, adjoint)
        solution, _ = kernel.solve(full, x, 1e-7, adjoint)
        outputs[f"solve, {adjoint=}"] = kernel.unpack(solution)
    outputs["gradient"] = kernel.gradient(full, x, y)
    outputs["gradient of one vertex"] = kernel.gradient(single, x, y)
    outputs["to_modes"] = kernel.to_modes(phi.float(), scale)
    outputs["from_modes"] = kernel.from_modes(outputs["to_modes"], scale)
    outputs["make_real"] = kernel.make_real(outputs["to_modes"].flip(-1).contiguous() + 1)
    modes = outputs["to_modes"].double().round()  # whole numbers, so that all kernels compare the same lengths
    medians = 3.5 * scale[..., 0].double()
    outputs["oppose"] = kernel.oppose(modes.flip(1), modes.flip(2), modes, medians)
    matrix = np.array([[0.9, 0.4, -0.1], [-0.4, 0.9, -0.3]])
    outputs["move"] = torch.stack(kernel.move(modes, modes.flip(1), modes.flip(2), matrix, overwrite_p=False))
    for origin, weights in [(None, None), (modes.flip(1), None), (None, scale.double())]:
        name = f"squared_length, {origin is None} {weights is None}"
        outputs[name] = torch.tensor([kernel.squared_length(modes, origin, weights)])

    kx = kernel.table(9 + tables[0], padding=1)  # The 9 keeps the mean away from zero.
    kernel.scale_by_mean(full, kx, self_energy=kernel.table(tables[2]), gap=torch.tensor(0.3))
    outputs["scale_by_mean"] = applied(full)
    if kernel.table_rows == 2:  # only the spin's action takes the gap's slope from the kernel
        return outputs
    gap_slope = kernel.gap_slope(full, ForceTerm(x=x, t_x=x + y, z=y, t_dagger_z=x - y), flavors=3)
    outputs["squared_norm and gap_slope"] = torch.tensor([kernel.squared_norm(x), gap_slope])
    return outputs


def assert_equals_twin(model, variant):
    phi = random_field(model)
    rows = () if model.vertex.joins_bands else (2,)
    tables = torch.randn(4, *rows, *model.lattice_shape, dtype=torch.complex64)
    tables[3] *= 0.01  # A small diagonal keeps 1 + operator easy to solve.
    spinors = torch.randn(2, 2, *model.lattice_shape, dtype=torch.complex64)
    mode_scale = 1 + torch.rand(model.lattice_shape)[..., : model.Ly // 2 + 1]
    scale = Metric.spread(model.lattice.symmetrize_modes(mode_scale))

    ours = make_kernel(model, variant, restart=3, max_iterations=200)
    twin = make_kernel(model, "torch", restart=3, max_iterations=200)
    expected = outputs_of(twin, phi, tables, spinors, scale)
    for name, output in outputs_of(ours, phi, tables, spinors, scale).items():
        assert (output - expected[name]).norm() < 2e-6 * expected[name].norm(), name

    # Unpacking drops the unused lanes, so the two norms agree only if the noise leaves those zero.
    for kernel in (ours, twin):
        noise = kernel.noise(torch.Generator())
        assert kernel.squared_norm(noise) == pytest.approx(float(kernel.unpack(noise).norm() ** 2), rel=1e-4)


@needs_compiler
def test_the_kernel_was_built():
    assert supported_variants(), "install the package again"


@pytest.mark.parametrize("variant", supported_variants())
@given(half=st.integers(2, 13), slices=st.integers(2, 70), components=st.integers(1, 3))
@example(half=20, slices=16, components=3)  # A slice is larger than the first-level cache.
@example(half=2, slices=800, components=3)  # So is a line.
@example(half=16, slices=49, components=3)  # Both transforms have twiddles.
@example(half=11, slices=121, components=3)  # 11 is no fixed radix.
def test_the_kernel_equals_its_twin(variant, half, slices, components):
    assert_equals_twin(SpinFermionModel(L=2 * half, beta=slices / 10, n_components=components), variant)


@pytest.mark.parametrize("variant", supported_variants())
def test_the_kernel_equals_its_twin_with_a_table_for_each_band(variant):
    assert_equals_twin(SpinFermionModel(L=6, Ly=10, beta=1.1, coupling="nematic"), variant)


@needs_compiler
@pytest.mark.slow
def test_sixteen_lanes_work_on_any_processor(tmp_path, monkeypatch):
    """This tries the layout and the shuffles of AVX-512, compiled as portable code."""
    source = CSRC / "generic.c"
    flags = ["-O0", "-w", "-shared", "-fPIC", "-DLANES=16"]
    subprocess.run(["cc", *flags, source, "-o", tmp_path / "wide.so", "-lm"], check=True, capture_output=True)
    monkeypatch.setattr(compiled, "library_or_reason", lambda: ctypes.CDLL(tmp_path / "wide.so"))
    for size, beta in ((6, 1.7), (20, 4)):
        model = SpinFermionModel(L=size, beta=beta)
        assert make_kernel(model, "generic", 3, 9).table(torch.ones(model.lattice_shape)).shape[-1] == 16
        assert_equals_twin(model, "generic")


@pytest.mark.parametrize("variant", supported_variants())
def test_a_hard_solve_takes_the_twins_iterations_with_any_number_of_threads(variant):
    model = SpinFermionModel(L=6, beta=12, g=3)
    phi = random_field(model, 0)
    source = torch.randn(2, *model.lattice_shape, dtype=torch.complex64)

    def solve(name, threads):
        torch.set_num_threads(threads)
        complement = SchurComplement(Solver(model, name, 5, 500), phi)
        packed = complement.kernel.pack(source)
        solution, iterations = complement.solve(packed, 1e-5)
        assert (complement.apply(solution) - packed).norm() < 1.2e-5 * source.norm()
        return solution, iterations

    _, twin_iterations = solve("torch", threads=1)
    solution, iterations = solve(variant, threads=1)
    threaded_solution, _ = solve(variant, threads=3)
    assert twin_iterations > 10
    assert abs(iterations - twin_iterations) <= 1
    assert torch.equal(solution, threaded_solution)


@pytest.mark.parametrize("variant", [*supported_variants(), "torch"])
def test_a_failed_solve_raises_and_leaves_nothing_behind(variant):
    model = SpinFermionModel(L=6, beta=1.1)
    phi = random_field(model)
    action = SchurAction(kernel=variant)
    action.bind(model)
    pseudofermions, _ = action.heat_bath(phi, torch.Generator())
    before = action.gradient(phi, pseudofermions)
    with pytest.raises(NumericalError, match="did not converge"):
        action.gradient(phi * np.nan, pseudofermions)
    assert torch.equal(action.gradient(phi, pseudofermions), before)


@needs_compiler
@pytest.mark.parametrize("source", ["long other(void) { return 0; }", "long sfm_interface_version(void) { return 1; }"])
def test_a_library_of_another_version_is_refused_by_name(source, tmp_path, monkeypatch):
    stale = tmp_path / "stale.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-x", "c", "-", "-o", stale], input=source, text=True, check=True)
    spec = importlib.machinery.ModuleSpec("stale", None, origin=str(stale))
    monkeypatch.setattr(compiled.importlib.util, "find_spec", lambda name: spec)
    monkeypatch.setattr(compiled, "library_or_reason", compiled.library_or_reason.__wrapped__)
    with pytest.raises(SfmError, match="built from another version of its C; install torch-sfm again"):
        make_kernel(SpinFermionModel(L=4, beta=1), "generic", 5, 9)


def test_without_the_library_the_twin_runs_and_says_why(monkeypatch):
    monkeypatch.setattr(compiled.importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(compiled, "library_or_reason", compiled.library_or_reason.__wrapped__)
    model = SpinFermionModel(L=4, beta=1)
    kernel = make_kernel(model, "auto", 5, 9)
    assert "slower path (the compiled kernel was not built" in describe_kernel(model, kernel.name)
    with pytest.raises(SfmError, match="use kernel auto"):
        make_kernel(model, "avx2", 5, 9)


def test_the_compiled_kernel_inherits_nothing_that_assumes_the_twins_layout():
    inherited = {name for name in vars(Kernel).keys() - vars(CompiledKernel).keys() if not name.startswith("_")}
    assert inherited == {"name", "basis", "forget_basis", "act"}


@pytest.mark.parametrize("variant", supported_variants())
@pytest.mark.parametrize(("size", "beta"), [(16, 6.4), (20, 10)])
def test_rounding_does_not_change_the_strength_of_the_vertex(variant, size, beta):
    """Rounded sines would make it weaker by 8e-8 on the first lattice, and stronger by 1.4e-7 on the second."""
    model = SpinFermionModel(L=size, beta=beta)
    phi, spinor = random_field(model).float(), torch.randn(2, *model.lattice_shape, dtype=torch.complex64)
    lengths = []
    for kernel in (make_kernel(model, variant, 3, 9), Kernel(SpinFermionModel(L=size, beta=beta).double(), 3, 9)):
        kernel.set_field(phi.to(kernel.model.dtype))
        one = kernel.table(torch.ones(model.lattice_shape, dtype=torch.complex128))
        lengths.append(kernel.act(Sandwich(one, None, one), spinor.to(one.dtype)).cdouble().norm())
    assert abs(lengths[0] / lengths[1] - 1) < 1e-8
