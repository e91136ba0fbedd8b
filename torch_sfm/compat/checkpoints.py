"""Upgrades of a chain's checkpoint, which holds what `Chain.state_dict` returned."""

from dataclasses import replace
from typing import Any

from torch_sfm.fermions import FilteredAction
from torch_sfm.trees import Tree

_JUMP_LENGTH_STATE = {"order_parameter", "acceptances"}  # in format 1; that tuner now keeps nothing


def _from_format_1(state: Tree, seed: int) -> Tree:
    """Return the checkpoint in format 2. Version 0.1 keyed the random numbers by the seed alone."""
    callbacks = {name: saved for name, saved in state["callbacks"].items() if set(saved) != _JUMP_LENGTH_STATE}
    return state | {"random_key": str(seed), "callbacks": callbacks}


def _from_format_2(state: Tree) -> Tree:
    """Return the checkpoint in format 3, whose sums have weights. Until then, each sample had the weight 1."""

    def weighted_series(series: Tree) -> Tree:
        count, length = series["count"], series["block_length"]
        weights = {"weight": count, "open_weight": count % length, "block_weights": [length] * len(series["blocks"])}
        return weights | series

    callbacks = dict(state["callbacks"])
    if monitor := callbacks.get("monitor"):
        series = {name: weighted_series(each) for name, each in monitor["series"].items()}
        callbacks["monitor"] = monitor | {"series": series}
    if writer := callbacks.get("sample_writer"):
        arrays = {name: {"weight": float(array["count"])} | array for name, array in writer["arrays"].items()}
        callbacks["sample_writer"] = writer | {"arrays": arrays}
    return state | {"callbacks": callbacks}


def _with_field_probes(state: Tree) -> Tree:
    """Return the checkpoint with an empty list of probes for a ForceTolerance that has none of today's kind."""
    callbacks = dict(state["callbacks"])
    for name, saved in callbacks.items():
        if set(saved) - {"probes"} == {"squared_errors"}:
            callbacks[name] = {"squared_errors": saved["squared_errors"], "field_probes": []}
    return state | {"callbacks": callbacks}


def _is_from_first_release(state: Tree, seed: int) -> bool:
    """Return whether version 0.1 began the chain. The format does not tell, since each new checkpoint is in today's."""
    return bool(state["random_key"] == str(seed))


def upgrade_checkpoint(state: Tree, seed: int) -> Tree:
    """Return the checkpoint of a chain with this `seed` as today's `Chain.load_state_dict` takes it."""
    if "random_key" not in state:
        state = _from_format_1(state, seed)
    state = _with_field_probes(_from_format_2(state))  # both leave today's checkpoints as they are
    # All chains of version 0.1 with one seed share their random numbers, so these cannot tell a chain from its copy.
    return state | {"stream": None} if _is_from_first_release(state, seed) else state


def former_sampler_defaults(sampler: Any, state: Tree, seed: int) -> Tree:
    """Return the attributes that an HMC needs in place of today's defaults, to go on from an upgraded checkpoint.

    Version 0.1 did not record the arguments of a sampler that was made in Python. But it had no random step, no
    quadrature and no filter, so a sampler that has these now must have them by default.
    """
    if not _is_from_first_release(state, seed) or not hasattr(sampler, "step_spread"):
        return {}
    attributes: Tree = {"step_spread": 0.0}
    if sampler.integrator.name == "quadrature":
        attributes["integrator"] = replace(sampler.integrator, name="three_stage")
    if type(sampler.action) is FilteredAction:
        attributes["action"] = sampler.action.unfiltered()
    return attributes
