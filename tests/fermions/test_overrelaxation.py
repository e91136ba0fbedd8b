import numpy as np
import pytest
import torch

from tests.helpers import assert_agrees, assert_differs, random_field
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


def changes_of_moments(old, new, ranks):
    """Return four series whose means are 0 if the push keeps its distribution, and the ranks are uniform."""
    old, new = ((push - old.mean()) / old.std() for push in (old, new))
    return np.transpose([new - old, new**2 - old**2, ranks - 1 / 2, ranks**2 - 1 / 3])


def test_the_push_is_reversed_and_keeps_its_distribution():
    old, new, ranks = mirrored_pushes(300)
    assert_agrees(changes_of_moments(old, new, ranks), 0, max_error=0.25)
    assert np.corrcoef(old, new)[0, 1] < -0.5


def test_a_wrong_rank_is_caught(monkeypatch):
    pushes = overrelaxation.pushes
    monkeypatch.setattr(overrelaxation, "pushes", lambda *arguments: pushes(*arguments).cumsum(0))
    assert_differs(changes_of_moments(*mirrored_pushes(300)), 0)
