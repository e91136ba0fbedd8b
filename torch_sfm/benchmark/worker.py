"""Times trajectories for release.py, in a process of its own. It must also run on the first release.

The arguments are a run's folder, and overrides of its recipe. For each line of its input, which holds a number of
trajectories, it runs that many and prints their seconds and their forces.
"""

import sys
import time
from pathlib import Path

import torch

from torch_sfm import Callback, Chain
from torch_sfm.recipe import load_recipe
from torch_sfm.storage.checkpoints import adopt_field_and_tuning


class ForceCounter(Callback):
    forces = 0.0

    def on_sample(self, chain: Chain) -> None:
        self.forces += chain.state.record["forces"]


def serve(run: Path, overrides: list[str]) -> None:
    torch.set_num_threads(1)
    counter = ForceCounter()
    chain = load_recipe(run / "recipe.yaml", overrides).chain(counter, warmup=0, samples=0)
    adopt_field_and_tuning(chain, run)
    for line in sys.stdin:
        chain.samples += int(line)
        counter.forces = 0
        start = time.perf_counter()
        chain.run()
        print(time.perf_counter() - start, counter.forces, flush=True)


if __name__ == "__main__":
    serve(Path(sys.argv[1]), sys.argv[2:])
