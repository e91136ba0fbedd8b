"""The choice of threads, on a made-up machine whose speeds are known."""

import pytest
import torch

from torch_sfm.kernel.team import Team
from torch_sfm.recipe import load_recipe

WORK_PER_CALL = 8  # A force takes about this many applications of E.


def idle(threads):
    """Return the work done in a second on a machine where every thread helps."""
    return 600 * threads**0.7


def busy(threads):
    """Return the same on a full machine, where threads only wait for each other."""
    return 240 if threads == 1 else 40


def crowded(threads):
    """Return the same on a full machine where each further thread does more harm."""
    return busy(threads) / threads


def four_cores_free(threads):
    return idle(threads) if threads <= 4 else 100 / threads


def share_of_best_speed(team, speed, seconds):
    """Let a team work for some time, and return its mean speed as a share of that of the best size."""
    work = 0
    elapsed = 0
    while elapsed < seconds:
        taken = WORK_PER_CALL / speed(team.size)
        team.record(WORK_PER_CALL, taken)
        work += WORK_PER_CALL
        elapsed += taken
    best_speed = max(speed(threads) for threads in range(1, team.largest + 1))
    return work / elapsed / best_speed


@pytest.mark.parametrize(("largest", "loaded"), [(1, busy), (2, busy), (3, crowded)])
def test_the_team_follows_the_load(largest, loaded):
    team = Team(largest)
    for speed in (idle, loaded, idle):
        assert share_of_best_speed(team, speed, 200) > 0.9


def test_a_large_team_finds_how_many_cores_are_free():
    assert share_of_best_speed(Team(32), four_cores_free, 200) > 0.9


def test_a_large_team_shrinks_even_where_halving_alone_gains_nothing():
    assert share_of_best_speed(Team(8), busy, 200) > 0.9


def test_samples_do_not_depend_on_the_threads_and_torch_gets_its_own_back(monkeypatch):
    def fickle(team, work, seconds):
        team.size = 1 + team.size % team.largest

    monkeypatch.setattr(Team, "record", fickle)
    fields = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        chain = load_recipe("quick", ["model.L=12", "model.beta=10", "run.warmup=2", "run.samples=1"]).chain().run()
        assert torch.get_num_threads() == threads
        fields.append(chain.state.phi)
    assert torch.equal(*fields)
