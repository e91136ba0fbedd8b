"""Turn runs, finished or not, into tables, fits, figures and a report.

Runs are sorted by their parameters, and each analysis that they allow is done.
"""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=Path, metavar="DIR", help="a run, a scan, or a folder of them")
    parser.add_argument("--out", type=Path, metavar="DIR", help="write here, and nothing into the runs' folders")
    for name, default in (("omega", "10π/β to 2"), ("q", "8π/L to 2.3")):
        text = f"fit from START up to but not including END (default: the paper's, {default})"
        parser.add_argument(f"--{name}-window", nargs=2, type=float, metavar=("START", "END"), help=text)
    parser.add_argument(
        "--estimator",
        choices=("auto", "plain", "identity"),
        default="auto",
        help="of χ⁻¹ in fits and figures (default: identity, if the run measured it)",
    )
    parser.add_argument("--discard", type=int, default=0, metavar="N", help="drop the first N samples of each chain")
    text = "samples in each block of the jackknife (default: 10 tau_int, if that leaves 12 blocks)"
    parser.add_argument("--block-length", type=int, metavar="N", help=text)
    parser.add_argument("--no-run-figures", action="store_true", help="draw only the figures across runs")


def run(options: Namespace) -> int:
    from torch_sfm.analysis import FitSettings, analyze

    settings = FitSettings(
        options.omega_window, options.q_window, options.estimator, options.discard, options.block_length
    )
    result = analyze(options.folders, options.out, settings, not options.no_run_figures)
    print(f"{result.text}\n\nResults: {result.folder}\nReport:  {result.folder / 'report.html'}")
    return 0
