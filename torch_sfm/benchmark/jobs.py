"""What a whole job costs: its observables, a second rank, a busy machine, and a long history."""

import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import psutil

from torch_sfm.benchmark.chains import Bench, Measured, in_turns
from torch_sfm.chain import Chain, Observable
from torch_sfm.errors import require
from torch_sfm.io import recorders
from torch_sfm.recipe import load_recipe
from torch_sfm.storage.checkpoints import save_tensors
from torch_sfm.storage.files import read_json
from torch_sfm.storage.folder import chain_folders

_BUSY_PROCESSES = 4


def observables(bench: Bench) -> None:
    """The time of each observable, as a share of the main job's trajectories. It is measured as often as there."""
    case = bench.case("B")
    others = [f"observables.{name}=on" for name in ("pairing", "charge", "transport")]
    chain = bench.thermalise(case).thermalised_chain(load_recipe("critical_v5", [*case.overrides, *others]))
    members = [callback for callback in chain.callbacks if isinstance(callback, Observable)]
    works = (partial(member.measure, chain, chain.state.phi) for member in members)
    step, *times = in_turns(bench, partial(chain.sampler.step, chain), *works)
    shares = [time / step * Measured(100 / member.every) for member, time in zip(members, times, strict=True)]
    rows = [[member.name, member.every, share] for member, share in zip(members, shares, strict=True)]
    rows.append(["all", "", Measured(sum(share.value for share in shares), sum(share.error for share in shares))])
    bench.report("observables", str(case), ["", "every", "% of the sampler's time"], rows)


def _samples_per_second(bench: Bench, n_ranks: int, start_from: Path) -> float:
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", f"--nproc-per-node={n_ranks}"]
        settings = [f"run.dir={folder}", f"run.start_from={start_from}", "run.warmup=0", "run.threads=1"]
        settings += [*bench.case("A").overrides, f"run.samples={10 if bench.quick else 250}"]
        done = subprocess.run([*launcher, "-m", "torch_sfm", "sample", "critical_v5", *settings], capture_output=True)
        require(done.returncode == 0, f"torchrun failed:\n{done.stderr.decode(errors='replace')}")
        chains = [read_json(chain.status) for chain in chain_folders(Path(folder))]
    return float(sum(chain["samples"] for chain in chains) / max(chain["seconds"] for chain in chains))


def ranks(bench: Bench) -> None:
    start_from = bench.thermalise(bench.case("A")).recipe.dir
    rounds = [[_samples_per_second(bench, n, start_from) for n in (1, 2)] for _ in range(1 if bench.quick else 3)]
    one, two = (Measured.mean_of(rates) for rates in zip(*rounds, strict=True))
    ratio = Measured.mean_of([second / first for first, second in rounds])
    title = f"Samples per second with torchrun, one thread a rank; {bench.case('A')}"
    bench.report("ranks", title, ["one rank", "two ranks", "ratio"], [[one, two, ratio]])


def _seconds_of_main_job(bench: Bench, start_from: Path, *overrides: str) -> float:
    """Those of its samples alone, from a thermalised field."""
    with tempfile.TemporaryDirectory(dir=bench.folder) as folder:
        settings = [f"run.dir={folder}", f"run.start_from={start_from}", "run.warmup=0", "run.tensorboard=false"]
        settings += [*bench.case("B").overrides, f"run.samples={8 if bench.quick else 40}", *overrides]
        command = [sys.executable, "-m", "torch_sfm", "sample", "critical_v5", *settings]
        done = subprocess.run(command, capture_output=True, text=True)
        require(done.returncode == 0, f"the main job failed:\n{done.stderr}")
        return float(read_json(chain_folders(Path(folder))[0].status)["seconds"])


def busy(bench: Bench) -> None:
    """The default number of threads against one, on the idle machine and beside busy programs."""
    start_from, rows = bench.thermalise(bench.case("B")).recipe.dir, []
    for others in (0, _BUSY_PROCESSES):
        with ExitStack() as stack:
            for _ in range(others):
                process = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
                stack.callback(process.kill)
            rounds = [
                (_seconds_of_main_job(bench, start_from), _seconds_of_main_job(bench, start_from, "run.threads=1"))
                for _ in range(1 if bench.quick else 2)
            ]
        default, one = (Measured.mean_of(times) for times in zip(*rounds, strict=True))
        rows.append([others, default, one, default / one])
    header = ["busy processes", "default threads", "one thread", "ratio"]
    bench.report("busy", f"Seconds of the main job's samples; {bench.case('B')}", header, rows)


def history(bench: Bench) -> None:
    """A small lattice, on which any cost that grows with the run shows most."""
    recipe, lengths = (
        load_recipe("critical_v5", ["model.L=4", "model.beta=1"]),
        (40, 400) if bench.quick else (1000, 10000),
    )

    def save(chain: Chain, path: Path) -> None:
        save_tensors(path, "checkpoint", chain.state_dict())

    def more_samples(chain: Chain) -> None:
        chain.samples += 96  # every observable's `every` divides it
        chain.run()

    with tempfile.TemporaryDirectory() as folder:
        chains, memory = [], []
        for length in lengths:
            chains.append(recipe.chain(*recorders(f"{folder}/{length}", progress=False), samples=length).run())
            memory.append(Measured(psutil.Process().memory_info().rss / 1e6))
        path = Path(folder, "trial.ckpt")
        saves = in_turns(bench, *(partial(save, chain, path) for chain in chains))
        for chain in chains:  # a resume and the figures would hide the samples
            chain.callbacks = [c for c in chain.callbacks if c.name not in ("resume", "tensor_board")]
        times = in_turns(bench, *(partial(more_samples, chain) for chain in chains))
    rows = zip(lengths, memory, saves, (time / Measured(96) for time in times), strict=True)
    header = ["samples", "memory, MB", "seconds per checkpoint", "seconds per sample"]
    bench.report("history", "L = 4, β = 1", header, list(rows))
