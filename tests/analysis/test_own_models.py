"""What the analysis makes of a model with a user's code: its own slope in r, and its hot spots or none."""

import numpy as np
import pytest

from tests.analysis.synthetic import write_landau_run
from tests.helpers import assert_agrees
from torch_sfm import SpinFermionModel, Term, sample
from torch_sfm.analysis import Ensemble, analyze
from torch_sfm.analysis.fits.binder import curves_of
from torch_sfm.errors import SfmError
from torch_sfm.storage.files import read_json, write_json

ISING = {"L": 4, "beta": 1, "dtau": 0.25, "c": 1, "g": 0, "u": 1, "n_components": 1, "slicing": "exponential"}
BOSONS = {f"observables.{name}": "off" for name in ("green", "superfluid_density", "identity")}


class MoreMass(Term):
    def value(self, model, phi):
        return model.dtau * model.r * phi.square().sum()


class Heavier(SpinFermionModel):
    def boson_action(self, phi):
        return super().boson_action(phi) + self.dtau * self.r * phi.double().square().sum()


class Ferromagnet(SpinFermionModel):
    def vertex_field(self, phi):
        return super().vertex_field(phi) * self.stagger()


MODELS = {
    "built-in": lambda r: SpinFermionModel(**ISING, r=r),
    "subclass": lambda r: Heavier(**ISING, r=r),
    "term": lambda r: SpinFermionModel(**ISING, r=r, terms=MoreMass()),
}


@pytest.mark.parametrize("kind", MODELS)
def test_each_sample_is_weighted_by_the_change_of_its_own_action(kind):
    result = sample(MODELS[kind](-0.4), warmup=0, samples=20, fields_every=1, overrides=BOSONS, progress=False)
    fields = [result.run.model.trial_fields(1).new_tensor(phi) for phi in result.run.fields()]
    before, after = MODELS[kind](-0.4), MODELS[kind](-0.42)
    weights = np.exp([float(before.boson_action(phi) - after.boson_action(phi)) for phi in fields])
    (phi2,) = result.run.series("phi2")
    shift = Ensemble.reweighted(result, r=-0.42).observables["phi2"].mean - phi2.mean()
    assert shift == pytest.approx(np.average(phi2, weights=weights) - phi2.mean(), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["subclass", "term"])
def test_the_reweighted_binder_curve_meets_the_runs(kind):
    values = (-0.6, -0.4, -0.2)
    options = {"warmup": 40, "samples": 300, "overrides": BOSONS, "progress": False}
    runs = Ensemble.each([sample(MODELS[kind](r), seed=seed, **options) for seed, r in enumerate(values)])
    (curve,) = curves_of(runs).values()
    for run in runs:
        at_its_r = tuple(np.interp(run.model.r, curve.r, part) for part in (curve.mean, curve.error))
        assert_agrees(at_its_r, run.observables["binder"], max_error=0.1)


def test_a_customised_run_without_its_slope_is_not_reweighted_and_the_report_says_why(tmp_path):
    rng = np.random.default_rng(0)
    for r in (1.1, 1.15):
        run = write_landau_run(tmp_path, rng, 2, 10, r, 1.13, samples=400)
        manifest = read_json(run / "run.json")
        manifest["recipe"]["model"]["name"] = "Heavier"
        write_json(run / "run.json", manifest)
    (curve,) = curves_of(Ensemble.each(tmp_path)).values()
    assert curve.r[curve.reweighted].tolist() == [1.1, 1.15]
    assert "not reweighted in r: a customised model needs its own" in analyze(tmp_path, run_figures=False).text
    with pytest.raises(SfmError, match="r_slope"):
        Ensemble.reweighted(tmp_path, r=1.12)


@pytest.mark.parametrize(("kind", "count"), [(Ferromagnet, 0), (Heavier, 2)])
def test_a_subclass_has_hot_spots_only_if_it_scatters_by_q(kind, count):
    result = sample(kind(L=4, beta=0.4), warmup=0, samples=8, progress=False)
    assert len(result.numbers["hot_spots"]) == len(result.numbers["cold_spots"]) == count
    assert ("another wave vector" in repr(result)) == (count == 0)
