import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

from torch_sfm import Callback, Run
from torch_sfm.chain.state import scalars_of
from torch_sfm.cli import main
from torch_sfm.fermions.complement import SchurComplement
from torch_sfm.statistics import gamma_method

ROOT = Path(__file__).parents[1]
SAMPLE = [sys.executable, "-m", "torch_sfm", "sample"]
TINY = ["quick", "model.beta=0.8", "run.warmup=30", "run.samples=40", "run.progress=false"]
BOSONS = [f"observables.{name}=off" for name in ("identity", "green", "superfluid_density")]
Z_LIMIT = 4  # about 1 in 16,000 for each comparison


class Collect(Callback):
    """Keeps everything of every sample in memory."""

    def __init__(self):
        self.states = []

    def on_sample(self, chain):
        self.states.append(chain.state)

    def series(self, name):
        rows = (state.record | scalars_of(state.measurements) for state in self.states)
        return np.array([row[name] for row in rows if name in row], float)

    def spectra(self, name):
        return np.array([s.measurements[name].values.numpy() for s in self.states if name in s.measurements])


def z_score(series, expected, expected_error=0.0):
    estimate = gamma_method(np.asarray(series))
    return abs(estimate.mean - expected) / np.hypot(estimate.error, expected_error)


def random_field(model, mean=0.3):
    return 0.8 * torch.randn(model.field_shape, dtype=torch.float64) + mean


def bound(action, model):
    action.bind(model)
    return action


def constant_and_dense_t(action, phi):
    """The action at ϕ = 0, and the transpose of T as a dense matrix. The model must be in double precision."""
    shape = (2, *action.model.lattice_shape)
    basis = torch.eye(np.prod(shape), dtype=torch.complex128).view(-1, *shape)
    constant = action.energy(phi, [torch.zeros_like(basis[0])])
    return constant, torch.stack([action.complement.apply(vector).flatten() for vector in basis])


def plant_error_in_trace(monkeypatch, share, only=None):
    """Make Tr E too large by this share in the action, in every precision or `only` in one."""
    trace = SchurComplement.trace

    def too_large(complement):
        return trace(complement) * (1 + share * (only in (None, complement.model.dtype)))

    monkeypatch.setattr(SchurComplement, "trace", too_large)


def sample(folder, *overrides):
    """The sample command on a tiny recipe, in this process."""
    return main(["sample", *TINY, "run.tensorboard=false", f"run.dir={folder}", *overrides])


def torchrun(*flags):
    return [sys.executable, "-m", "torch.distributed.run", *map(str, flags), "-m", "torch_sfm", "sample"]


def start(command, log, **options):
    with open(log, "ab") as file:
        return subprocess.Popen(list(map(str, command)), stdout=file, stderr=subprocess.STDOUT, **options)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)


def latest_step(folder, chain=0):
    return max((int(p.stem[5:]) for p in Path(folder).glob(f"chain-{chain:03d}/checkpoints/*.ckpt")), default=-1)


def assert_same_samples(first, second):
    a, b = Run(first), Run(second)
    assert a.samples == b.samples > 0 and not a.problems and not b.problems
    assert (a.scalar_names, a.array_names) == (b.scalar_names, b.array_names)
    for name in a.scalar_names + a.trajectory_names:
        np.testing.assert_array_equal(np.concatenate(a.series(name)), np.concatenate(b.series(name)), err_msg=name)
    for name in a.array_names:
        np.testing.assert_array_equal(a.blocks(name).sums, b.blocks(name).sums, err_msg=name)
