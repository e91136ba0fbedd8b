"""Print the one-loop critical r and exponents of a model. It takes seconds, and needs no run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="[RECIPE] key=value",
        help="the model, as for the sample command: for example model.g=1.5 model.beta=10",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write the curves here, as PNG, PDF and CSV")


def run(options: Namespace) -> int:
    import torch

    from torch_sfm.analysis.rpa_report import one_loop_figure, one_loop_table
    from torch_sfm.launch.resources import check_table_memory
    from torch_sfm.recipe.load import load_job
    from torch_sfm.recipe.scan import Scan

    words = list(options.overrides)
    job = load_job(words.pop(0) if words and "=" not in words[0] else "critical_v5", words)
    models = [recipe.model(torch.device("cpu")) for recipe in (job.points if isinstance(job, Scan) else [job])]
    for model in models:
        check_table_memory(model)
    print(one_loop_table(models).text())
    if any(model.u for model in models):
        print("note: one loop leaves u out; a positive u lowers the true r_c")
    if options.out:
        one_loop_figure(models).save(options.out.expanduser())
        print(f"Curves: {options.out / 'one_loop.png'}, .pdf and .csv")
    return 0
