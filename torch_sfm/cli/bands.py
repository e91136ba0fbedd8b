"""Print a model's hot spots for its model.Q and their nesting v, or find the t̃ that gives a wanted v."""

from argparse import ArgumentParser, Namespace

from torch_sfm.cli.arguments import add_model_arguments, chosen_models
from torch_sfm.errors import require

_PAPERS_Q = (1, 1)


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--nesting", type=float, metavar="V", help="find bands of the paper's form with this v")
    parser.add_argument("--mu", type=float, default=-0.44, help="their chemical potential (default: %(default)s)")


def run(options: Namespace) -> int:
    from torch_sfm.model.bands import bands_name, paper_family
    from torch_sfm.model.hot_spots import hopping_for_nesting, hot_spots, is_perfectly_nested, nesting_at

    if options.nesting is None:
        models = chosen_models(options)
        cases = {(bands_name(model.bands), model.lattice.Q): model.band_pair for model in models}
    else:
        wants_other_q = options.overrides and any(model.lattice.Q != _PAPERS_Q for model in chosen_models(options))
        require(not wants_other_q, "--nesting finds bands for the paper's Q = [1, 1] only: leave it out, or model.Q")
        t = round(hopping_for_nesting(options.nesting, options.mu), 8)
        cases = {(f"t̃ = {t}, μ = {options.mu}", _PAPERS_Q): paper_family(t, options.mu)}
    for (name, Q), bands in cases.items():
        own_q = "" if Q == _PAPERS_Q else f"  Q: {list(Q)}\n"
        print(f"# {name}\nmodel:\n{own_q}  bands:")
        for key, band in zip("xy", bands, strict=True):
            print(f"    {key}: {{hoppings: {band.as_setting()['hoppings']}, mu: {band.mu}}}")
        spots = [
            f"# hot spot at k = ({k[0]:7.4f}, {k[1]:7.4f}): v = {nesting_at(bands, Q, k):.5g}"
            for k in hot_spots(bands, Q)
        ]
        if is_perfectly_nested(bands, Q):
            spots = [
                "# the nesting is perfect, v = 0: the Fermi surfaces coincide, so every point of them is a hot spot"
            ]
        print("\n".join(spots) or "# there is no hot spot: the Fermi surfaces do not cross")
    return 0
