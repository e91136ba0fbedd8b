"""Refuses a goal for a number that a run will not have, before that run begins."""

from collections.abc import Iterable, Sequence

from torch_sfm.chain import Callback, Observable
from torch_sfm.errors import CannotFitError, SettingError, require, suggestion
from torch_sfm.model import SpinFermionModel
from torch_sfm.observables import BUILT_IN
from torch_sfm.observables.names import R_AT_TARGET
from torch_sfm.samplers import HMC
from torch_sfm.tuners import ModelTuner


def check_goal_names(names: Iterable[str], model: SpinFermionModel, callbacks: Sequence[Callback]) -> None:
    """Raise SettingError for a name that a chain with these callbacks cannot give. A user's own names are let pass."""
    # The analysis takes a second to import, which a run without goals can spare.
    from torch_sfm.analysis.fits.exponents import FITTED, SYMBOLS, Ray
    from torch_sfm.analysis.report.topic import built_in_topics
    from torch_sfm.analysis.topics.two_states import TwoStates

    observables = [callback for callback in callbacks if isinstance(callback, Observable)]
    measured = {name for observable in observables for name in observable.gives}
    has_ratio = any(isinstance(callback, ModelTuner) and callback.correlation_ratio for callback in callbacks)
    has_bias = any(isinstance(callback, HMC) and callback.has_bias for callback in callbacks)
    # For each name that is known at all, the measurements that it needs.
    needs = {name: {name} for kind in BUILT_IN.values() for name in kind.gives if name not in kind.arrays}
    needs |= {name: set(topic.needs) for topic in built_in_topics() for name in topic.gives}
    needs |= {"binder": {"chi"}, R_AT_TARGET: {"chi"}} | {name: {"susceptibility"} for name in SYMBOLS}
    for name in names:
        if name not in needs:
            has_own = any(type(observable) not in BUILT_IN.values() for observable in observables)
            require(has_own, f"unknown number run.until.{name}: {suggestion(name, needs)}")
            continue
        lacking = [key for key, kind in BUILT_IN.items() if (needs[name] - measured) & set(kind.gives)]
        require(not lacking, f"run.until.{name} needs observables.{' and observables.'.join(lacking)}: switch that on")
        require(
            name != R_AT_TARGET or has_ratio, f"run.until.{name} needs a target, as in target.correlation_ratio=0.75"
        )
        require(name not in TwoStates.gives or has_bias, f"run.until.{name} needs sampler.bias=on")
        for fitted in FITTED:
            if name == fitted or name in SYMBOLS.keys() - FITTED:
                ray = Ray(model, fitted)
                try:
                    ray.choose(ray.usual_window(has_ratio))
                except CannotFitError as error:
                    raise SettingError(f"run.until.{name} cannot be met on this lattice, which gives {error}") from None
