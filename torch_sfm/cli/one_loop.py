"""Print the one-loop critical r, exponents and shell effect of a model. It takes seconds, and needs no run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from torch_sfm.cli.arguments import add_model_arguments, chosen_recipes


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write the curves here, as PNG, PDF and CSV")


def run(options: Namespace) -> int:
    import torch

    from torch_sfm.analysis import one_loop
    from torch_sfm.analysis.estimates.grouping import label, momentum_text
    from torch_sfm.analysis.report.one_loop import one_loop_figure, one_loop_table, shell_effect_table
    from torch_sfm.launch.resources import check_table_memory
    from torch_sfm.model.check import check_time_step
    from torch_sfm.recipe.target import build_target

    models = []
    for recipe in chosen_recipes(options):
        model = recipe.model(torch.device("cpu"))
        check_table_memory(model)
        check_time_step(model)
        target = recipe.settings["target"]
        models.append(build_target(target).guess(model) if target else model)
    print(one_loop_table(models).text())
    print(f"\n{shell_effect_table(models).text()}")
    for model in models:
        if any((found := one_loop(model)).softest):
            print(
                f"note: {label(model)} orders first at q = {momentum_text(found.softest)} from Q, and its r_c is "
                "for that q. The exponents and the shell effect are for q = 0, which orders at "
                f"r = {found.uniform_r:.4f}"
            )
    if any(model.g_map is not None or model.r_map is not None for model in models):
        print("note: one loop leaves out the scattering from the maps, which raises the true r_c")
    if any(model.u for model in models):
        print("note: one loop leaves u out; a positive u lowers the true r_c")
    if options.out:
        one_loop_figure(models).save(options.out.expanduser())
        print(f"Curves: {options.out / 'one_loop.png'}, .pdf and .csv")
    return 0
