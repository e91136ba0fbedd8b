import numpy as np
import pytest
import torch

from tests.helpers import Z_LIMIT, random_field
from torch_sfm import SpinFermionModel
from torch_sfm.fermions import SchurAction
from torch_sfm.fermions.actions import overrelaxation


def action_and_field(kernel="auto", **settings):
    model, action = SpinFermionModel(L=6, beta=1, **settings), SchurAction(kernel=kernel)
    action.bind(model)
    return action, random_field(model)


def rank_of(action, phi, pseudofermions):
    action.energy(phi, pseudofermions)
    return action.noise_rank(phi)


@pytest.mark.parametrize(("kernel", "flavors", "components"), [("auto", 2, 3), ("torch", 4, 2), ("auto", 3, 1)])
def test_pseudofermions_have_the_rank_asked_for(kernel, flavors, components):
    action, phi = action_and_field(kernel, n_flavors=flavors, n_components=components)
    for rank in (np.array([0, 17, 200, 359]) + 0.5) / 360:
        pseudofermions, energy = action.overrelax(phi, torch.Generator(), rank)
        assert action.energy(phi, pseudofermions) == pytest.approx(energy, abs=0.01)
        assert action.noise_rank(phi) == pytest.approx(rank)


def mirrored_pushes(count):
    """The whole force along the order parameter, before and after, and the rank before."""
    (action, phi), generator, rows = action_and_field(), torch.Generator(), []
    for _ in range(count):
        old = action.heat_bath(phi, generator)[0]
        rank = rank_of(action, phi, old)
        new = action.overrelax(phi, generator, 1 - rank)[0]
        rows.append(
            [*(float(action.gradient(phi, p).sum((1, 2, 3)).double() @ phi.mean((1, 2, 3))) for p in (old, new)), rank]
        )
    return np.array(rows).T


def z_scores(old, new, ranks):
    powers = (new - old, (new - old.mean()) ** 2 - (old - old.mean()) ** 2, ranks - 1 / 2, ranks**2 - 1 / 3)
    return [abs(values.mean()) / values.std() * np.sqrt(len(values)) for values in powers]


def test_the_push_is_reversed_and_keeps_its_distribution():
    old, new, ranks = mirrored_pushes(300)
    assert max(z_scores(old, new, ranks)) < Z_LIMIT
    assert np.corrcoef(old, new)[0, 1] < -0.5


def test_a_wrong_rank_is_caught(monkeypatch):
    pushes = overrelaxation.pushes
    monkeypatch.setattr(overrelaxation, "pushes", lambda *arguments: pushes(*arguments).cumsum(0))
    assert max(z_scores(*mirrored_pushes(300))) > Z_LIMIT
