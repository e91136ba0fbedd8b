"""The kernel built by clang, under sanitizers and for aarch64, against its twin. `make test-portability` runs these.

Debian's packages: clang libomp-dev gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user
"""

import shutil
import subprocess
from pathlib import Path

import pytest
import torch

from tests.fermions.test_polynomial import MODELS, any_terms, force, potential_of
from tests.helpers import bound, random_field
from tests.kernel.sources import CSRC
from tests.kernel.test_kernel import assert_equals_twin
from tests.portability.foreign import send_calls_to
from torch_sfm import SpinFermionModel
from torch_sfm.fermions import FilteredAction
from torch_sfm.kernel.compiled import CompiledKernel, supported_variants
from torch_sfm.kernel.interface import Sandwich
from torch_sfm.solvers.polynomial import polynomials_of

pytestmark = pytest.mark.portability

SOURCES = sorted(CSRC.glob("*.c"))
FLAGS = ["-std=gnu11", "-ffp-contract=fast", "-fno-math-errno", "-Wall", "-Werror", "-Wno-psabi"]
SANITIZE = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
# Each build has a compiler with its flags, and the command that runs its programs, if they need one.
BUILDS = {
    "clang": (["clang", "-O3", "-fopenmp"], []),
    "clang without OpenMP, as on macOS": (["clang", "-O3", "-Wno-unknown-pragmas"], []),
    "sanitized": (["gcc", *SANITIZE, "-fopenmp"], ["env", "ASAN_OPTIONS=detect_leaks=0"]),
    "aarch64": (["aarch64-linux-gnu-gcc", "-O3", "-fopenmp"], ["qemu-aarch64", "-L", "/usr/aarch64-linux-gnu"]),
}


@pytest.fixture(scope="module")
def built(request, tmp_path_factory):
    """Build the kernel and the server. Return the command that starts the server, and the build's name."""
    compiler, runner = BUILDS[request.param]
    folder = tmp_path_factory.mktemp("build")
    for program in (compiler[0], *runner[:1]):
        assert shutil.which(program), f"{program} is missing: this file's first lines list the packages"
    subprocess.run([*compiler, *FLAGS, "-shared", "-fPIC", *SOURCES, "-o", folder / "kernel.so", "-lm"], check=True)
    subprocess.run([*compiler, Path(__file__).with_name("server.c"), "-o", folder / "server", "-ldl"], check=True)
    return [*runner, folder / "server", folder / "kernel.so"], request.param


@pytest.fixture
def variants(built, monkeypatch):
    """Send all calls of the compiled kernel to the build's server, and give the variants that it can run."""
    command, name = built
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server:
        send_calls_to(server, monkeypatch)
        yield ["generic"] if name == "aarch64" else supported_variants()


@pytest.mark.parametrize("built", BUILDS, indirect=True)
@pytest.mark.parametrize(("size", "beta", "components"), [(4, 0.2, 3), (6, 1.7, 1), (10, 2.4, 2)])
def test_the_build_equals_the_twin(variants, size, beta, components):
    torch.set_num_threads(2)
    model = SpinFermionModel(size, beta, g=2, n_components=components)
    for variant in variants:
        assert_equals_twin(model, variant)
        ours = bound(FilteredAction(kernel=variant, tolerance=1e-6), model)
        twin = bound(FilteredAction(kernel="torch", tolerance=1e-6), model)
        phi = random_field(model)
        (source,), energy = ours.heat_bath(phi, torch.Generator())
        twin_sources = [ours.complement.kernel.unpack(source)]
        assert twin.energy(phi, twin_sources) == pytest.approx(energy, abs=0.01)
        expected = twin.gradient(phi, twin_sources)
        assert (ours.gradient(phi, [source]) - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.parametrize("built", BUILDS, indirect=True)
@pytest.mark.parametrize("settings", MODELS.values(), ids=MODELS)
def test_the_build_has_the_twins_force_of_fixed_polynomials(variants, settings, monkeypatch):
    monkeypatch.setattr("torch_sfm.kernel.twin._BASIS_GROWTH", 1)  # Spare room would hide an overrun.
    torch.set_num_threads(2)
    model = SpinFermionModel(**{"L": 6, "beta": 1.7, "g": 1.6} | settings)
    phi, source = random_field(model), torch.randn(2, *model.lattice_shape, dtype=torch.complex64)
    for degree in (2, 5):
        polynomials = polynomials_of(*any_terms(degree))
        expected = force(potential_of(model, "torch", source), phi, polynomials)
        for variant in variants:
            ours = force(potential_of(model, variant, source), phi, polynomials)
            assert (ours - expected).norm() < 2e-5 * expected.norm()


@pytest.mark.parametrize("built", ["sanitized"], indirect=True)
def test_the_sanitizer_catches_a_planted_overrun(variants):
    model = SpinFermionModel(4, 0.2)
    kernel = CompiledKernel(model, "generic", 3, 9)
    kernel._spare = torch.zeros(8)  # This is far too small for a gradient.
    one, spinor = kernel.table(torch.ones(())), kernel.noise(torch.Generator())
    with pytest.raises(AssertionError, match="died in add_gradient"):
        kernel.gradient(Sandwich(one, one, one), spinor, spinor)
