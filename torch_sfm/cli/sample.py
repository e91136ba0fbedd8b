"""Run a recipe, or resume it.

Under torchrun, srun or mpirun, each rank runs one chain, or takes points of a scan. A planned stop exits with 0.
"""

import shlex
import textwrap
from argparse import ArgumentParser, Namespace
from functools import partial
from typing import TYPE_CHECKING

from torch_sfm.cli.on_ranks import run_on_ranks
from torch_sfm.cli.output import duration
from torch_sfm.errors import SfmError
from torch_sfm.launch.stopping import StopRequests

if TYPE_CHECKING:
    from torch_sfm.launch.ranks import Ranks
    from torch_sfm.recipe import Recipe


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("recipe", help="a YAML file, or the name of a shipped recipe such as critical_v5")
    parser.add_argument("overrides", nargs="*", metavar="key=value", help="for example model.L=40 run.samples=5000")
    parser.add_argument("--dry-run", action="store_true", help="print the resolved recipe, and its memory and time")


def run(options: Namespace) -> int:
    return run_on_ranks(partial(_sample, options))


def _sample(options: Namespace, ranks: "Ranks", stops: StopRequests) -> None:
    """Run this rank's share of the job. The rank that finishes last also prints the results."""
    from torch_sfm.launch.job import run_recipe, run_scan
    from torch_sfm.recipe.load import load_job
    from torch_sfm.recipe.scan import Scan

    job = load_job(options.recipe, options.overrides)
    recipes = job.points if isinstance(job, Scan) else [job]
    if options.dry_run:
        return _dry_run(recipes, ranks, isinstance(job, Scan))
    if max_time := recipes[0].run.max_time:
        stops.limit_time(max_time)
    ranks.gather_in(job.dir)
    finished_last = run_scan(job, ranks, stops) if isinstance(job, Scan) else run_recipe(job, ranks, stops)
    if not finished_last or stops.reason:
        return None
    from torch_sfm.analysis.report.folders import refresh
    from torch_sfm.analysis.report.summary import summarize
    from torch_sfm.cli.status import print_status

    # Files come before printing, which fails if the output is a pipe that was closed.
    refreshed = refresh(job.dir)
    if isinstance(job, Scan):
        if refreshed is None:  # the scan was never analysed as a whole, but single points may have been
            for point in recipes:
                refresh(point.dir)
        print_status([job.dir])
    else:
        summary = refreshed.runs[0].summary if refreshed else summarize(job.dir)
        results = refreshed.folder if refreshed else summary.save()
        print(summary.table())
        print(f"Samples, checkpoints and logs: {job.dir}\nsummary.json and spectra.h5: {results}")
    print(f"Figures and fits: torch-sfm analyze {shlex.quote(str(job.dir))}")
    return None


def _dry_run(recipes: "list[Recipe]", ranks: "Ranks", is_scan: bool) -> None:
    """Print the resolved recipe with its memory and time, and check that it could run. Nothing is written."""
    from torch_sfm.launch.duration import METHOD, estimate_seconds, shared_out
    from torch_sfm.launch.resources import memory_needed
    from torch_sfm.launch.start import Launch
    from torch_sfm.storage.manifest import recipe_text

    if ranks.index == 0:
        print(recipe_text(recipes[0].settings))
        if len(recipes) > 1:
            print(f"# The above is the first of {len(recipes)} points:")
        for recipe in recipes:
            print(f"# {recipe.dir}: about {memory_needed(recipe) / 1e9:.2f} GB of memory for each rank", flush=True)
    launches = [Launch(recipe, ranks.place) for recipe in recipes]
    if ranks.index > 0:
        return
    print("#")
    try:
        times = estimate_seconds(launches, chains=1 if is_scan else ranks.count)
    except SfmError as error:
        print(f"# Time: not known, since the trial failed: {error}")
        return
    if is_scan:
        for recipe, seconds in zip(recipes, times, strict=True):
            print(f"# {recipe.dir.name}: about {duration(seconds)}")
    workers = "1 rank" if ranks.count == 1 else f"{ranks.count} ranks"
    print(f"# Time: about {duration(shared_out(times, ranks.count))} from the start, on {workers}.")
    print(textwrap.indent(METHOD, "# "))
