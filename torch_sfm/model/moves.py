"""The step from one model to another, as the plain data that a checkpoint keeps of a chain's move."""

from typing import Any

from torch_sfm.errors import require
from torch_sfm.model.spin_fermion import BASE_KEYS, SpinFermionModel

_LATTICE_KEYS = ("L", "Ly", "n_slices", "Q", "twist", "n_components")


def _own_numbers(model: SpinFermionModel) -> dict[str, Any]:
    """Return the numbers among the arguments that a subclass adds."""
    return {key: value for key, value in model._own_arguments().items() if isinstance(value, int | float)}


def changed_arguments(first: SpinFermionModel, model: SpinFermionModel) -> dict[str, Any]:
    """Return the arguments with which `first.replace` makes `model`. Refuse a model to which no chain can move."""
    require(
        type(model) is type(first),
        f"chain.move_to needs a {type(first).__name__}, and not a {type(model).__name__}: use chain.model.replace(…)",
    )
    other_lattice = [key for key in _LATTICE_KEYS if getattr(model, key) != getattr(first, key)]
    other_lattice += ["coupling"] if model.vertex.name != first.vertex.name else []
    require(
        not other_lattice,
        f"chain.move_to cannot change the lattice, and this model has another {', '.join(other_lattice)}: "
        "make another chain",
    )
    # A subclass's own arguments come first, so that the settings which it works out from them go on following them.
    own = dict(_own_numbers(model).items() - _own_numbers(first).items())
    reached = first.replace(**own).description
    wanted = model.description
    others = {key: wanted.get(key) for key in reached | wanted if reached.get(key) != wanted.get(key)}
    # Of anything else a run keeps only a description, from which a resume could not make it again.
    lost = [key for key in others if key == "terms" or key not in BASE_KEYS]
    require(
        not lost,
        f"chain.move_to cannot change the model's {', '.join(lost)}, since a checkpoint could not restore that: "
        "move only the built-in settings, or numbers among the arguments of your subclass",
    )
    return own | others
