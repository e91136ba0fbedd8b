"""Print a model's hot spots and their nesting v, or find the t̃ that gives a wanted v."""

from argparse import ArgumentParser, Namespace

from torch_sfm.cli.arguments import add_model_arguments, chosen_models


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--nesting", type=float, metavar="V", help="find bands of the paper's form with this v")
    parser.add_argument("--mu", type=float, default=-0.44, help="their chemical potential (default: %(default)s)")


def run(options: Namespace) -> int:
    from torch_sfm.model.bands import bands_name, paper_family
    from torch_sfm.model.hot_spots import hopping_for_nesting, hot_spots, is_perfectly_nested, nesting_at

    if options.nesting is None:
        pairs = {bands_name(model.bands): model.band_pair for model in chosen_models(options)}
    else:
        t = round(hopping_for_nesting(options.nesting, options.mu), 8)
        pairs = {f"t̃ = {t}, μ = {options.mu}": paper_family(t, options.mu)}
    for name, bands in pairs.items():
        print(f"# {name}\nmodel:\n  bands:")
        for key, band in zip("xy", bands, strict=True):
            print(f"    {key}: {{hoppings: {band.as_setting()['hoppings']}, mu: {band.mu}}}")
        spots = [
            f"# hot spot at k = ({k[0]:7.4f}, {k[1]:7.4f}): v = {nesting_at(bands, (1, 1), k):.5g}"
            for k in hot_spots(bands, (1, 1))
        ]
        if is_perfectly_nested(bands, (1, 1)):
            spots = [
                "# the nesting is perfect, v = 0: the Fermi surfaces coincide, so every point of them is a hot spot"
            ]
        print("\n".join(spots) or "# there is no hot spot: the Fermi surfaces do not cross")
    return 0
