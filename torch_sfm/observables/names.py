"""The names that the analysis gives a meaning, and that an observable of the user's own therefore cannot have."""

from torch_sfm.chain import Chain
from torch_sfm.errors import require
from torch_sfm.observables import BUILT_IN
from torch_sfm.observables.order_parameter import SLOWEST, UNMEASURED

R_AT_TARGET = "r_at_target"
DERIVED = ("binder", R_AT_TARGET, *(UNMEASURED + name for name in SLOWEST))


def check_names(chain: Chain) -> None:
    """Refuse a measurement of the latest sample whose name is that of something built in."""
    taken = {*DERIVED, *chain.state.record}
    present = [part for callback in chain.callbacks for part in (callback, *vars(callback).values())]  # also if wrapped
    for kind in BUILT_IN.values():
        if not any(isinstance(part, kind) for part in present):
            taken.update(kind.gives)
    for name in chain.state.measurements:
        require(name not in taken, f"your observable's name {name} is taken by a built-in quantity: rename it")
