import weakref

from tests.helpers import sample
from torch_sfm.recipe import Recipe


def test_a_scan_holds_one_chain_at_a_time(tmp_path, monkeypatch):
    make_chain, chains, alive = Recipe.chain, weakref.WeakSet(), []

    def watched(*args, **kwargs):
        alive.append(len(chains))
        chains.add(chain := make_chain(*args, **kwargs))
        return chain

    monkeypatch.setattr(Recipe, "chain", watched)
    assert sample(tmp_path, "scan.model.r=[1.2, 1.3, 1.4]", "run.warmup=4", "run.samples=4") == 0
    assert alive == [0, 0, 0]
