"""What the first release filled in where a recipe is silent, so that its runs go on under the same command."""

from collections.abc import Callable
from typing import Any

from torch_sfm.observables import Identity
from torch_sfm.samplers import HMC

ACTION = "schur"

# The arguments whose defaults have changed, by the constructor that takes them. A subclass inherits the entry.
_ARGUMENTS: dict[Callable[..., None], dict[str, Any]] = {
    HMC.__init__: {"integrator": "three_stage", "step_spread": 0.0},
    Identity.__init__: {"every": 4},
}

# The shipped recipes that have changed, as they were.
RECIPES = {
    "critical_v5": """
        model: {bands: v5, r: 1.26, L: 20, beta: 20}
        run: {warmup: 300, samples: 1600}
    """
}


def former_defaults(cls: type) -> dict[str, Any]:
    """Return the first release's defaults for a class, where they differ from today's."""
    return _ARGUMENTS.get(cls.__init__, {})  # type: ignore[misc]
