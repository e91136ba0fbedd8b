"""Closed fermion loops, and products of two. Those are the disconnected part of a correlator."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sfm.errors import require
from torch_sfm.fermions import Propagator
from torch_sfm.fermions.born import born_green
from torch_sfm.observables.fermion_tools import StochasticObservable, phase_noise, solve_by_band

# The approximation holds five sixths of a loop's noise, and costs a tenth of the solves. So it gets more noise vectors.
_APPROXIMATIONS_PER_SOLVE = 4

# profile(left, right) is left† O(x) right for each place x of an operator O. Its first axis runs over the operators.
Profile = Callable[[Tensor, Tensor], Tensor]


class TwoLoopObservable(StochasticObservable):
    """The base of an observable that holds a product of two loops. Each of the two needs a noise vector of its own."""

    def __init__(self, every: int = 8, noise_vectors: int = 4, tolerance: float = 1e-4) -> None:
        require(noise_vectors >= 2, f"noise_vectors is {noise_vectors}: a product of two loops needs 2 or more")
        super().__init__(every, noise_vectors, tolerance)


def mean_of_distinct_pairs(loops: Tensor) -> Tensor:
    """Estimate |loop|² from independent estimates along the first axis. No estimate meets itself, so it has no bias."""
    count = len(loops)
    return (loops.sum(0).abs().square() - loops.abs().square().sum(0)) / (count * (count - 1))


def loop_profiles(
    propagator: Propagator, profile: Profile, count: int, generator: torch.Generator, weighting: float = 0.0
) -> Tensor:
    """Return independent estimates of tr O(x) 𝒢 at every place x, for operators that keep a fermion in its band.

    Args:
        propagator: It holds the model and the field.
        profile: It defines the operators and the places. Their sum over the places must be diagonal on the waves.
        count: How many estimates to make. Each takes two solves.
        generator: The source of the noise.
        weighting: The noise on the left is multiplied by |𝒢| to this power, and that on the right divided by it.
            That leaves the mean as it is, and makes the noise of a profile along τ smoother.
    """
    born = born_green(propagator)
    approximate = born.operator()
    weight = born.diagonal.abs() ** weighting

    def noises() -> tuple[Tensor, Tensor]:
        noise = phase_noise(propagator.model, generator)
        return noise * weight, noise / weight

    # The diagonal of the approximation is the same at every place, and the mean over the places has no noise.
    left, right = noises()
    uniform = profile(left, born.diagonal * right)
    uniform = uniform.mean(tuple(range(1, uniform.ndim)), keepdim=True)

    estimates = []
    for _ in range(count):
        left, right = noises()
        estimate = uniform + profile(left, solve_by_band(propagator.green, right)[0].sub_(approximate(right)))
        for _ in range(_APPROXIMATIONS_PER_SOLVE):
            left, right = noises()
            scattered = approximate(right).addcmul_(born.diagonal, right, value=-1)
            estimate += profile(left, scattered) / _APPROXIMATIONS_PER_SOLVE
        estimates.append(estimate)
    return torch.stack(estimates)
