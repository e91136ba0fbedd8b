"""A model is changed whole or not at all, and what it says of itself is what it samples."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.dense import SKEWED_BANDS
from tests.model.own_models import ExtraMass, ShiftedR
from torch_sfm import HMC, Chain, SfmError, SpinFermionModel

TINY = {"L": 4, "beta": 0.4}
PATTERN = np.arange(16).reshape(4, 4) / 20
CHANGES = [
    *({"beta": 1.0}, {"dtau": 0.2}, {"L": 6}, {"Ly": 6}, {"Q": [0, 1]}, {"bands": "v1"}, {"bands": SKEWED_BANDS}),
    *({"slicing": "exponential"}, {"disorder": {"g": 0.2, "r": 0.1}}, {"g_map": PATTERN}, {"r_map": PATTERN}),
    *({"r": 2}, {"u": 1}, {"twist": [0.5, 0.25]}, {"n_components": 1}, {"n_flavors": 4}),
]


def assert_same_model(ours, theirs):
    assert ours.description == theirs.description and ours.mirror_axes == theirs.mirror_axes
    (phi,) = theirs.trial_fields(1)
    psi = torch.randn(2, 2, *theirs.lattice_shape, dtype=torch.complex128)
    assert torch.equal(ours.boson_action(phi), theirs.boson_action(phi))
    assert torch.equal(ours.D(phi, psi), theirs.D(phi, psi))


@pytest.mark.parametrize("kind", [SpinFermionModel, ExtraMass])
@pytest.mark.parametrize("change", CHANGES, ids=lambda change: next(iter(change)))
def test_an_assignment_or_a_replacement_gives_what_the_constructor_gives(kind, change):
    model = kind(**TINY)
    assert model.mirror_axes  # so that anything that can be cached has been asked for
    assert_same_model(model.replace(**change), kind(**TINY | change))
    assert_same_model(model, kind(**TINY))
    setattr(model, *next(iter(change.items())))
    assert_same_model(model, kind(**TINY | change))


@given(st.lists(st.sampled_from([change for change in CHANGES if not {"L", "Ly"} & change.keys()]), max_size=4))
def test_assignments_add_up(changes):
    model, settings = ExtraMass(**TINY), dict(TINY)
    for change in changes:
        setattr(model, *next(iter(change.items())))
        settings |= change
    assert_same_model(model, ExtraMass(**settings))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("beta", 0.45, "model.beta .* multiple"),
        ("r", -1, "cannot be normalised"),
        ("L", 5, "model.L is 5"),
        ("Ly", 7, "model.Ly is 7"),
        ("Ly", 2, "model.Ly is 2"),
        ("Q", [0.5, 1], "model.Q is"),
        ("Q", 1, "model.Q is"),
        ("Q", [2, 0], "model.Q is"),
        ("n_slices", 8, "follows from"),
    ],
)
def test_a_bad_assignment_gets_the_constructors_message_and_changes_nothing(name, value, message):
    model = SpinFermionModel(**TINY)
    with pytest.raises(SfmError, match=message):
        setattr(model, name, value)
    assert_same_model(model, SpinFermionModel(**TINY))


def test_ly_follows_l_only_if_it_was_left_out():
    assert SpinFermionModel(**TINY).replace(L=6).lattice.sizes == (6, 6)
    square = SpinFermionModel(Ly=4, **TINY)
    assert square.settings == SpinFermionModel(**TINY).settings and square.replace(L=6).lattice.sizes == (6, 4)


def test_replace_keeps_the_precision_and_names_an_unknown_parameter():
    assert SpinFermionModel(**TINY).double().replace(r=2).dtype == torch.float64
    with pytest.raises(SfmError, match="no parameter mu"):
        SpinFermionModel(**TINY).replace(mu=2)


def test_a_map_is_read_once(tmp_path):
    np.save(tmp_path / "map.npy", PATTERN)
    array = PATTERN.copy()
    model = SpinFermionModel(g_map=tmp_path / "map.npy", r_map=array, **TINY)
    (tmp_path / "map.npy").unlink()
    array += 1
    assert_same_model(model.replace(r=2), SpinFermionModel(g_map=PATTERN, r_map=PATTERN, r=2, **TINY))


class Derived(SpinFermionModel):
    """Its constructor works out a table and a map, from an argument of its own and from the settings."""

    def __init__(self, w=0.0, **settings):
        super().__init__(**settings)
        self.w = w
        self.scale = 1.0
        self.table = w * self.dtau * torch.ones(self.field_shape)
        self.g_map = np.zeros(self.lattice.sizes)
        self.g_map[0, 1] = w

    def boson_action(self, phi):
        return super().boson_action(phi) + self.scale * (self.table * phi**4).sum()


def test_what_a_subclass_works_out_follows_its_arguments_and_is_described():
    model = Derived(**TINY)
    model.w, model.beta = 5, 0.8
    assert_same_model(model, Derived(5, L=4, beta=0.8))
    assert model.description["w"] == model.description["g_map"][0][1] == 5


def test_other_edits_are_described_and_survive_a_replacement():
    model = Derived(1, **TINY)
    model.scale = 2.0
    model.g_map[2, 2] = 0.25
    other = model.replace(r=2)
    assert other.description["assigned"] == {"scale": 2.0} and other.description["g_map"][2][2] == 0.25
    (phi,) = model.trial_fields(1)
    assert float(other.boson_action(phi)) == pytest.approx(float(Derived(2, r=2, **TINY).boson_action(phi)))


def test_what_a_constructor_drew_at_random_survives_a_replacement():
    class Random(SpinFermionModel):
        def __init__(self, **settings):
            super().__init__(**settings)
            self._noise = torch.randn(4)

    model = Random(**TINY)
    assert torch.equal(model.replace(r=2)._noise, model._noise)


def test_a_setting_holds_even_if_the_constructor_changes_it_on_the_way():
    model = ShiftedR(r=1, **TINY)
    assert model.r == model.replace(u=1).r == 2 and model.replace(r=3).r == 3


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: setattr(model, "r", 8),
        lambda model: setattr(model, "w", 8),
        lambda model: setattr(model, "scale", 8),
        lambda model: setattr(model, "r_map", PATTERN),
        lambda model: setattr(model, "boson_action", torch.sum),
        lambda model: model.twist.__setitem__(0, 0.5),
        lambda model: model.bands["x"].update(mu=0),
        lambda model: model.g_map.fill(1),
    ],
)
def test_a_frozen_model_refuses_every_edit(edit):
    frozen = Derived(1, bands=SKEWED_BANDS, **TINY).frozen()
    with pytest.raises(ValueError, match=r"frozen|in place|read-only"):
        edit(frozen)
    assert_same_model(frozen, Derived(1, bands=SKEWED_BANDS, **TINY))


def test_a_frozen_model_is_apart_from_its_original_and_its_copies():
    model = Derived(1, **TINY)
    frozen = model.frozen()
    model.r = 8
    model.table.zero_()
    for other in (copy.deepcopy(frozen), pickle.loads(pickle.dumps(frozen)), frozen.double()):
        other.r = 3
        assert other.r == 3
    assert frozen.dtype == torch.float32 and frozen.frozen() is frozen
    assert_same_model(frozen, Derived(1, **TINY))


class Ferromagnet(SpinFermionModel):
    def vertex_field(self, phi):
        return self.stagger() * super().vertex_field(phi)


class NoStagger(SpinFermionModel):
    def stagger(self):
        return super().stagger().abs()


class FixedMomenta(SpinFermionModel):
    def band_energies(self):
        return super().band_energies() + torch.cos(2 * torch.pi * torch.arange(self.L) / self.L)


class TwistedMomenta(SpinFermionModel):
    def band_energies(self):
        return super().band_energies() + torch.cos(torch.as_tensor(self.fermion_momenta()[1]))


@pytest.mark.parametrize("slicing", ["linear", "exponential"])
def test_an_override_is_honoured_or_refused(slicing):
    settings = TINY | {"slicing": slicing, "twist": [0.5, 0.25]}
    for kind, cure in ((NoStagger, "set model.Q"), (FixedMomenta, "fermion_momenta")):
        with pytest.raises(SfmError, match=cure):
            Chain(kind(**settings), [HMC()])
    assert Chain(TwistedMomenta(**settings), [HMC()], warmup=1, samples=0).run().finished


def test_a_vertex_with_another_wave_vector_has_no_known_hot_spots():
    assert len(Ferromagnet(**TINY).hot_spots()) == 0 and np.isnan(Ferromagnet(**TINY).nesting())
    assert len(ExtraMass(**TINY).hot_spots()) == 4


@pytest.mark.parametrize("Q", [(1, 1), (1, 0), (0, 1), (0, 0)])
def test_hot_spots_follow_q(Q):
    model = SpinFermionModel(bands=SKEWED_BANDS, Q=Q, **TINY)
    spots = model.hot_spots()
    assert len(spots) > 0
    assert abs(model.band_pair[0].energy(*spots.T)).max() < 1e-9
    assert abs(model.band_pair[1].energy(*(spots + np.pi * np.array(Q)).T)).max() < 1e-9


def test_adding_to_a_map_does_not_count_its_disorder_twice():
    class Shifted(SpinFermionModel):
        def __init__(self, **settings):
            super().__init__(**settings)
            self.g_map = self.g_map + 0.5

    settings = {"L": 4, "beta": 0.4, "disorder": {"g": 0.2}}
    assigned = SpinFermionModel(**settings)
    assigned.g_map = assigned.g_map + 0.5
    for model in (assigned, Shifted(**settings)):
        np.testing.assert_allclose(model.frozen().g_map, SpinFermionModel(**settings).g_map + 0.5)
