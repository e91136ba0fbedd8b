"""The choice of threads, on a made-up machine whose speeds are known."""

import pytest
import torch

from torch_sfm.kernel.team import Team
from torch_sfm.recipe import load_recipe


def idle(threads):
    return 600 * threads**0.7


def busy(threads):
    return 240 if threads == 1 else 40


def share_of_best_speed(team, speed, seconds):
    work, elapsed = 0, 0
    while elapsed < seconds:
        taken = 8 / speed(team.size)
        team.record(8, taken)
        work, elapsed = work + 8, elapsed + taken
    return work / elapsed / max(map(speed, range(1, team.largest + 1)))


@pytest.mark.parametrize("largest", [1, 2, 3])
def test_the_team_follows_the_load(largest):
    team = Team(largest)
    for speed in (idle, busy, idle):
        if speed is busy and largest == 3:
            speed = lambda threads: busy(threads) / threads  # noqa: E731
        assert share_of_best_speed(team, speed, 200) > 0.9


def test_a_large_team_finds_how_many_cores_are_free():
    assert share_of_best_speed(Team(32), lambda threads: idle(threads) if threads <= 4 else 100 / threads, 200) > 0.9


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
