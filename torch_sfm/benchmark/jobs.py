"""What a whole job costs: its observables, a second rank, a busy machine, and a long history."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import psutil

from torch_sfm.benchmark.chains import Bench, Case, run_main_recipe
from torch_sfm.benchmark.timing import Measured, advance, in_turns, with_ratio
from torch_sfm.chain import Chain, Observable
from torch_sfm.io import recorders
from torch_sfm.recipe import load_recipe
from torch_sfm.storage.checkpoints import save_tensors
from torch_sfm.storage.files import read_json
from torch_sfm.storage.folder import chain_folders

_BUSY_PROCESSES = 4
_WHOLE_INTERVALS = 96  # a number of samples that every observable's `every` divides


def observables(bench: Bench) -> None:
    """The time of each observable, as a share of the main job's trajectories. It is measured as often as there."""
    case = bench.case("B")
    others = [f"observables.{name}=on" for name in ("pairing", "charge", "transport")]
    chain = bench.thermalise(case).thermalised_chain(load_recipe("critical_v5", [*case.overrides, *others]))
    members = [callback for callback in chain.callbacks if isinstance(callback, Observable)]
    works = (partial(member.measure, chain, chain.state.phi) for member in members)
    step, *times = bench.time_calls(partial(chain.sampler.step, chain), *works)
    shares = [time / step * (100 / member.every) for member, time in zip(members, times, strict=True)]
    rows = [[member.name, member.every, share] for member, share in zip(members, shares, strict=True)]
    rows.append(["all", "", Measured(sum(share.value for share in shares), sum(share.error for share in shares))])
    bench.report("observables", str(case), ["", "every", "% of the sampler's time"], rows)


def _samples_per_second(bench: Bench, case: Case, launcher: list[str], *overrides: str) -> float:
    """Return the rate of all chains of a job together. They start from a thermalised field, and need no warm-up."""
    start = [f"run.start_from={bench.thermalise(case).recipe.dir.resolve()}", "run.warmup=0"]
    with tempfile.TemporaryDirectory(dir=bench.folder.resolve()) as folder:
        run_main_recipe(launcher, Path(folder), [*case.overrides, *start, *overrides])
        chains = [read_json(chain.status) for chain in chain_folders(Path(folder))]
    return float(sum(chain["samples"] for chain in chains) / max(chain["seconds"] for chain in chains))


def ranks(bench: Bench) -> None:
    """Two ranks against one."""
    case = bench.case("A")

    def rate(n_ranks: int) -> float:
        torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={n_ranks}"]
        return _samples_per_second(bench, case, torchrun, "run.threads=1", f"run.samples={10 if bench.quick else 250}")

    rates = in_turns([partial(rate, 2), partial(rate, 1)], rounds=1 if bench.quick else 3, uncounted=0)
    title = f"Samples per second with torchrun, one thread a rank; {case}"
    bench.report("ranks", title, ["two ranks", "one rank", "ratio"], [with_ratio(*rates)])


def busy(bench: Bench) -> None:
    """The default number of threads against one, on the idle machine and beside busy programs."""
    case = bench.case("B")
    settings = ["run.tensorboard=false", f"run.samples={8 if bench.quick else 40}"]
    rate = partial(_samples_per_second, bench, case, [sys.executable], *settings)
    rows = []
    for others in (0, _BUSY_PROCESSES):
        with ExitStack() as stack:
            for _ in range(others):
                process = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
                stack.callback(process.kill)
            rates = in_turns([rate, partial(rate, "run.threads=1")], rounds=1 if bench.quick else 2, uncounted=0)
        rows.append([others, *with_ratio(*rates)])
    header = ["busy processes", "default threads", "one thread", "ratio"]
    bench.report("busy", f"Samples per second of the main job; {case}", header, rows)


def history(bench: Bench) -> None:
    """A small lattice, on which any cost that grows with the run shows most."""
    recipe = load_recipe("critical_v5", ["model.L=4", "model.beta=1"])
    lengths = (40, 400) if bench.quick else (1000, 10000)
    chains = []
    memory = []
    with tempfile.TemporaryDirectory() as folder:

        def save(chain: Chain) -> None:
            save_tensors(Path(folder, "trial.ckpt"), "checkpoint", chain.state_dict())

        for length in lengths:
            chains.append(recipe.chain(*recorders(f"{folder}/{length}", progress=False), samples=length).run())
            memory.append(Measured(psutil.Process().memory_info().rss / 1e6))
        saves = bench.time_calls(*(partial(save, chain) for chain in chains))
        for chain in chains:  # a resume and the figures would hide the samples
            chain.callbacks = [c for c in chain.callbacks if c.name not in ("resume", "tensor_board")]
        times = bench.time_calls(*(partial(advance, chain, _WHOLE_INTERVALS) for chain in chains))
    rows = zip(lengths, memory, saves, (time / _WHOLE_INTERVALS for time in times), strict=True)
    header = ["samples", "memory, MB", "seconds per checkpoint", "seconds per sample"]
    bench.report("history", "L = 4, β = 1", header, list(rows))
