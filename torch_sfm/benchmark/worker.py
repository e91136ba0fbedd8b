"""Times trajectories for release.py, in a process of its own. It runs on every release, so it uses only released names.

The arguments are a run's folder, and the number of trajectories in a turn. For each line of its input it runs one
turn, and prints its seconds per force. At the end it prints its peak memory in bytes.
"""

import resource
import sys
import tempfile
import time

import torch

from torch_sfm import Callback, Chain, recorders
from torch_sfm.recipe import load_recipe

_ENDLESS = 10**9  # as a number of samples or of seconds


class Turns(Callback):
    def __init__(self, length: int) -> None:
        super().__init__()
        self.length = length
        self.forces: list[float] = []
        self.start = time.perf_counter()

    def on_sample(self, chain: Chain) -> None:
        self.forces.append(chain.state.record["forces"])
        if len(self.forces) == self.length:
            print((time.perf_counter() - self.start) / sum(self.forces), flush=True)
            if not sys.stdin.readline():
                unit = 1 if sys.platform == "darwin" else 1024  # macOS counts in bytes, and Linux in kilobytes
                print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit)
                sys.exit()
            self.forces = []
            self.start = time.perf_counter()


if __name__ == "__main__":
    run, turn = sys.argv[1:]
    torch.set_num_threads(1)
    recipe = load_recipe(f"{run}/recipe.yaml")
    sys.stdin.readline()
    with tempfile.TemporaryDirectory() as folder:
        writers = recorders(folder, start_from=run, checkpoint_every=_ENDLESS, tensorboard=False, progress=False)
        recipe.chain(*writers, Turns(int(turn)), warmup=0, samples=_ENDLESS).run()
