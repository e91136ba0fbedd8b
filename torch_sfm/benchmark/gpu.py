"""A GPU against the CPU: whether it gives the same numbers, and how much faster."""

import torch
from torch import Tensor

from torch_sfm.benchmark.chains import Bench
from torch_sfm.benchmark.timing import Measured, in_turns, with_ratio
from torch_sfm.chain import Chain
from torch_sfm.errors import NumericalError
from torch_sfm.launch.resources import choose_device

_CASES = ("S", "A", "B", "W")
_LARGEST_ENERGY_DIFFERENCE = 0.05  # each of the two is summed to an absolute error of about 0.01
_LARGEST_FORCE_DIFFERENCE = 1e-3  # relative; the two kernels round differently in single precision


def _energy_and_force(chain: Chain, pseudofermion: Tensor) -> tuple[float, Tensor]:
    """Return the energy and the force at a chain's field, with a pseudofermion that is given on the CPU."""
    potential, phi = chain.sampler.potential, chain.state.phi  # type: ignore[attr-defined]
    potential.pseudofermions = [potential.action.fast_solver.kernel.pack(pseudofermion.to(phi.device))]
    q = potential.metric.coordinates(phi)
    return potential.energy(q, phi), potential.gradient(q).cpu()


def differences(on_cpu: Chain, on_device: Chain) -> tuple[float, float]:
    """Return how far two chains at one field differ in the energy, and relatively in the force."""
    shape = (2, *on_cpu.model.lattice_shape)
    pseudofermion = torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
    (energy, force), (other_energy, other_force) = (
        _energy_and_force(each, pseudofermion) for each in (on_cpu, on_device)
    )
    return abs(other_energy - energy), float((other_force - force).norm() / force.norm())


def gpu(bench: Bench) -> None:
    """The energy, the force and the seconds per trajectory on a GPU and on the CPU, from the same field."""
    on_device = f"run.device={bench.device}", "sampler.action.kernel=torch"
    device = choose_device(bench.case("S").recipe("default", *on_device), local_rank=0)
    rows, wrong = [], []
    for name in _CASES:
        run = bench.thermalise(bench.case(name))
        chains = run.thermalised_chain(), run.thermalised_chain(bench.case(name).recipe("default", *on_device))
        energy, force = differences(*chains)
        agrees = energy < _LARGEST_ENERGY_DIFFERENCE and force < _LARGEST_FORCE_DIFFERENCE
        wrong += [] if agrees else [name]
        # Each trajectory ends with a read by the host, so no work is left waiting on the device when the clock stops.
        times = [time * run.forces for time in in_turns(map(bench.force_timer, chains), bench.rounds)]
        rows.append([name, Measured(energy), Measured(force), "yes" if agrees else "NO", *with_ratio(*times)])
    hardware = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU's torch kernel"
    header = ["case", "energies differ by", "forces differ by", "agree", "CPU, s", "device, s", "ratio"]
    bench.report("gpu", f"A trajectory on {hardware}, with torch {torch.__version__}", header, rows)
    if wrong:
        raise NumericalError(
            f"the device's numbers differ from the CPU's in {', '.join(wrong)}: sample with run.device=cpu, "
            f"and please send us {bench.folder / 'gpu.md'}"
        )
