"""Measure speed, against the paper's algorithm and an earlier release.

Chains are kept in the folder, so a second call only times them again. Run it on an idle machine.
"""

import os
import shutil
from argparse import ArgumentParser, Namespace
from importlib import import_module
from pathlib import Path

from torch_sfm.errors import require

_STUDIES = {  # each is a function, in this file of the benchmark package
    "compare": "comparison",
    "release": "release",
    "forces": "comparison",
    "kernel": "kernel",
    "large": "kernel",
    "volume": "scaling",
    "beta": "scaling",
    "solves": "solvers",
    "preconditioner": "solvers",
    "flavors": "models",
    "exact": "models",
    "models": "models",
    "time_step": "models",
    "determinant": "models",
    "observables": "jobs",
    "ranks": "jobs",
    "busy": "jobs",
    "history": "jobs",
}


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=f"{', '.join(_STUDIES)} or all (default: compare)")
    parser.add_argument("--quick", action="store_true", help="tiny lattices, to see in two minutes that it all runs")
    parser.add_argument("--dir", type=Path, default=Path("runs/benchmark"), help="default: %(default)s")
    parser.add_argument("--max-samples", type=int, default=10**6, help="cut each chain of volume and beta short")
    parser.add_argument("--baseline", metavar="PYTHON", help="for release: one that has an earlier release installed")
    parser.add_argument("--threads", type=int, help="for both algorithms (default: all cores)")


def run(options: Namespace) -> int:
    names = list(_STUDIES) if "all" in options.studies else options.studies or ["compare"]
    if "all" in options.studies and options.baseline is None:
        names.remove("release")
    baseline = options.baseline and shutil.which(os.path.expanduser(options.baseline))
    require(
        "release" not in names or bool(baseline),
        "the study release needs --baseline, the path of a Python in which an earlier release is installed",
    )
    for name in names:
        require(name in _STUDIES, f"there is no study {name}: choose from {', '.join(_STUDIES)} or all")
    require(options.threads is None or 1 <= options.threads <= 1024, "--threads must be from 1 to 1024")
    require(options.max_samples >= 20, "--max-samples must be 20 or more")
    import torch

    from torch_sfm.benchmark.chains import Bench

    torch.set_num_threads(options.threads or torch.get_num_threads())
    folder = options.dir.expanduser() / ("quick" if options.quick else "")
    bench = Bench(folder, options.quick, options.max_samples, baseline and os.path.abspath(baseline))
    for name in names:
        getattr(import_module(f"torch_sfm.benchmark.{_STUDIES[name]}"), name)(bench)
    print(f"Tables, figures and chains: {bench.folder}")
    return 0
