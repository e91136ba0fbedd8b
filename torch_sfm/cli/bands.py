"""Print a model's bands, their filling, and where their Fermi surfaces are hot and cold.

It also finds the μ that gives free fermions a wanted density, or the t̃ that gives a wanted v.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from typing import TYPE_CHECKING

from torch_sfm.cli.arguments import add_model_arguments, chosen_recipes
from torch_sfm.errors import require

if TYPE_CHECKING:
    from torch_sfm.model import SpinFermionModel
    from torch_sfm.theory.filling import Density

_PAPERS_Q = (1, 1)
_DECIMALS = 5  # of a μ that is found


def add_arguments(parser: ArgumentParser) -> None:
    add_model_arguments(parser)
    parser.add_argument("--nesting", type=float, metavar="V", help="find bands of the paper's form with this v")
    text = "find the μ that gives free fermions this density: the sum of both bands', or one for each"
    parser.add_argument("--density", type=float, nargs="+", metavar="N", help=text)
    parser.add_argument("--mu", type=float, default=-0.44, help="their chemical potential (default: %(default)s)")


def _with_density(model: "SpinFermionModel", wanted: "Density | None") -> "SpinFermionModel":
    from torch_sfm.theory.filling import Filling, shift_mu

    if wanted is None:
        return model
    return model.replace(bands=shift_mu(model, Filling(model).shifts_for(wanted).round(_DECIMALS)))


def _filling_text(model: "SpinFermionModel") -> str:
    from torch_sfm.theory.filling import Filling

    x, y = Filling(model).densities()
    place = f"L = {model.L}, β = {model.beta:g}, Δτ = {model.dtau:g}"
    return f"# free filling at {place}: density_x + density_y = {x:.4f} + {y:.4f} = {x + y:.4f}"


def _spot_lines(model: "SpinFermionModel") -> Iterator[str]:
    """Yield the hot spots of each pair of bands that the vertex joins, and then the coldest point of each band."""
    from torch_sfm.model.hot_spots import cold_spot, hot_spots, is_perfectly_nested, nesting_at

    bands, Q = model.band_pair, model.Q
    for band, partner in model.vertex.channels:
        pair = bands[band], bands[partner]
        start = "# " if band != partner else f"# band {'xy'[band]}: "
        if is_perfectly_nested(pair, Q):
            yield f"{start}the nesting is perfect, v = 0: the Fermi surfaces coincide, so every point is a hot spot"
        elif len(spots := hot_spots(pair, Q)):
            for k in spots:
                yield f"{start}hot spot at k = ({k[0]:7.4f}, {k[1]:7.4f}): v = {nesting_at(pair, Q, k):.5g}"
        else:
            yield f"{start}there is no hot spot: the Fermi surfaces do not cross"
    for band, partner in enumerate(model.vertex.partners):
        if (k := cold_spot((bands[band], bands[partner]), Q)) is not None:
            cost = abs(bands[partner].energy(*(k + model.lattice.ordering_vector)))
            yield f"# band {'xy'[band]} is coldest at k = ({k[0]:.2f}, {k[1]:.2f}): scattering there costs {cost:.2g}"


def run(options: Namespace) -> int:
    import torch

    from torch_sfm.model.bands import bands_name, paper_family, with_mu
    from torch_sfm.model.hot_spots import hopping_for_nesting
    from torch_sfm.theory.filling import read_density

    given = options.density and read_density(
        options.density if options.density[1:] else options.density[0], "--density"
    )
    cases = {}
    for recipe in chosen_recipes(options):
        model = recipe.model(torch.device("cpu"))
        name = bands_name(model.bands)
        if options.nesting is not None:
            is_papers = model.lattice.Q == _PAPERS_Q and model.vertex.joins_bands
            require(is_papers, "--nesting is for Q = [1, 1] only, and the spin: leave it out, or model.Q and coupling")
            t = round(hopping_for_nesting(options.nesting, options.mu), 8)
            name = f"t̃ = {t}, μ = {options.mu}"
            model = model.replace(bands=with_mu(paper_family(t, options.mu), [options.mu, -options.mu]))
        wanted = given or (recipe.settings["target"] or {}).get("density")
        if wanted:
            name += (
                f", with the μ of free fermions at the density {wanted}. The coupling changes it: use target.density"
            )
        cases[name, model.lattice.Q, model.vertex.name] = model, wanted
    for (name, Q, coupling), case in cases.items():
        model = _with_density(*case)
        bands = model.band_pair
        own_q = "" if Q == _PAPERS_Q else f"  Q: {list(Q)}\n"
        own_coupling = "" if model.vertex.joins_bands else f"  coupling: {coupling}\n"
        print(f"# {name}\nmodel:\n{own_coupling}{own_q}  bands:")
        for key, band in zip("xy", bands, strict=True):
            print(f"    {key}: {{hoppings: {band.as_setting()['hoppings']}, mu: {band.mu}}}")
        print(_filling_text(model))
        print("\n".join(_spot_lines(model)))
    return 0
