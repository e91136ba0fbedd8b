import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch
from scipy.special import ndtr, ndtri

from torch_sfm import Callback, Run
from torch_sfm.chain.state import scalars_of
from torch_sfm.cli import main
from torch_sfm.fermions.matrices.schur import SchurComplement
from torch_sfm.statistics import Estimate, gamma_method

ROOT = Path(__file__).parents[1]
SAMPLE = [sys.executable, "-m", "torch_sfm", "sample"]
TINY = ["quick", "model.beta=0.8", "run.warmup=30", "run.samples=40", "run.progress=false"]
BOSONS = [f"observables.{name}=off" for name in ("identity", "green", "superfluid_density")]
Z_LIMIT = 4  # a right result lies beyond this many errors once in 16,000 times
PLANTED = 1.05  # the factor by which a planted error is wrong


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


def mean_and_error(value):
    """Return those of an Estimate, of a pair (mean, error), or of a series whose first axis counts the samples."""
    if isinstance(value, Estimate):
        return value.mean, value.error
    if isinstance(value, tuple):
        return value
    series = np.asarray(value).astype(float, casting="same_kind")  # this refuses complex numbers
    return series.mean(axis=0), np.apply_along_axis(lambda column: gamma_method(column).error, 0, series)


def _compare(found, expected, name):
    """Return the largest z-score, and the largest error of `found`. A nan fails here, since `max` would ignore it."""
    mean, error = mean_and_error(found)
    target, target_error = mean_and_error(expected) if isinstance(expected, Estimate | tuple) else (expected, 0.0)
    is_finite = all(np.isfinite(part).all() for part in (mean, error, target, target_error))
    assert is_finite, f"{name} is not finite: {mean} ± {error}, against {target} ± {target_error}"
    whole_error = np.hypot(error, target_error)
    assert np.all(whole_error > 0), f"{name} never changes from {mean}"
    return float(np.max(abs(mean - target) / whole_error)), float(np.max(error))


def _compare_all(found, expected):
    """Return `_compare` of each quantity that `expected` names, or of the only one."""
    if not isinstance(expected, dict):
        return {"the value": _compare(found, expected, "the value")}
    assert expected, "there is nothing to compare"
    return {name: _compare(found[name], value, name) for name, value in expected.items()}


def z_score(found, expected):
    """Return by how many errors the two differ, at most. To judge a result, use `assert_agrees`."""
    return max(score for score, _ in _compare_all(found, expected).values())


def _limit_for_the_worst(limit, found, expected):
    """Return the z-score that the worst of all the numbers passes by chance as seldom as one number passes `limit`."""
    values = [found[name] for name in expected] if isinstance(expected, dict) else [found]
    count = sum(np.size(mean_and_error(value)[0]) for value in values)
    return -ndtri(ndtr(-limit) / count)


def assert_agrees(found, expected, *, max_error, limit=Z_LIMIT):
    """Assert that a random result is within `limit` errors of what is expected, and that its error is small.

    Without the second, a chain that hardly moves would agree with anything.

    Args:
        found: What `mean_and_error` takes, or a dict of these. Arrays are judged element by element.
        expected: A number, an array, an Estimate or a pair (mean, error). Or a dict of these, each of which is checked.
        max_error: The largest error that `found` may have, or a dict of these. About twice the usual error is right.
        limit: The largest z-score of a single number. The worst of many strays further, so 4 stands for 4.5 among ten
            numbers, and for 5 among a hundred.
    """
    limit = _limit_for_the_worst(limit, found, expected)
    for name, (score, error) in _compare_all(found, expected).items():
        allowed = max_error[name] if isinstance(max_error, dict) else max_error
        assert score < limit, f"{name} is off by {score:.1f} errors of {error:.2g}"
        assert error <= allowed, f"{name} has an error of {error:.2g}, which is more than {allowed:.2g}"


def assert_differs(found, expected, *, limit=Z_LIMIT):
    """Assert that `assert_agrees` would fail by a z-score, as it must if an error has been planted."""
    score = z_score(found, expected)
    assert score > _limit_for_the_worst(limit, found, expected), f"the largest difference is only {score:.1f} errors"


def accepted_energy_changes(delta_h):
    """Return each ΔH times its chance of acceptance. In equilibrium the energy does not drift, so their mean is 0.

    This tests the same balance as ⟨exp(−ΔH)⟩ = 1, but has no long tail that would make its error unsure.
    """
    return delta_h * np.exp(-np.maximum(delta_h, 0))


def random_field(model, mean=0.3):
    return 0.8 * torch.randn(model.field_shape, dtype=torch.float64) + mean


def bound(action, model):
    action.bind(model)
    return action


def constant_and_dense_t(action, phi):
    """The action at ϕ = 0, and the transpose of T as a dense matrix. The model must be in double precision."""
    shape = (2, *action.model.lattice_shape)
    basis = torch.eye(np.prod(shape), dtype=torch.complex128).view(-1, *shape)
    constant = action.energy(phi, [torch.zeros_like(basis[0])] * len(action._flavors))
    complement = action.fast_solver.on(phi)
    return constant, torch.stack([complement.apply(vector).flatten() for vector in basis])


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
