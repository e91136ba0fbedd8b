import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_sfm import SfmError
from torch_sfm.cli import main
from torch_sfm.compat.recipes import unlisted_recipes
from torch_sfm.recipe import load_recipe
from torch_sfm.recipe.load import load_job, shipped_recipes
from torch_sfm.recipe.values import Seconds, convert

CLEAN = "# café, 20 °C\nmodel:\n  bands: v5\n  L: 8\n  r: -0.5\n  u: 1\nrun:\n  samples: 10000\n  max_time: 43200\n"
AS_SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16, big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "Shift JIS": CLEAN.replace("café, 20 °C", "臨界点").encode("shift_jis"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    **{
        new: CLEAN.replace(old, new).encode()
        for old, new in (("10000", "1e4"), ("-0.5", "-.5"), ("v5", "V5"), ("43200", "12:00:00"), (": 8", ": 08"))
    },
}


def saved(tmp_path, content, name="recipe.yaml"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("variant", AS_SAVED)
def test_a_recipe_as_people_save_it_equals_the_clean_one(tmp_path, variant):
    clean = load_recipe(saved(tmp_path, CLEAN)).settings
    assert (clean["model"]["r"], clean["run"]["samples"], clean["run"]["max_time"]) == (-0.5, 10_000, 43_200)
    assert load_recipe(saved(tmp_path, AS_SAVED[variant])).settings == clean


def test_paths_may_hold_spaces_accents_and_a_tilde(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    saved(tmp_path, CLEAN, "mé recipe.yaml")
    assert load_recipe("~/mé recipe.yaml", ["run.dir=~/my runs/é: #1"]).dir == tmp_path / "my runs/é: #1"


BOMB = "a: &a [x, x, x, x, x, x]\n" + "".join(
    f"{b}: &{b} [{f'*{a}, ' * 9}]\n" for a, b in zip("abcdefg", "bcdefgh", strict=True)
)


@pytest.mark.parametrize(
    ("text", "override", "message"),
    [
        ("model:\n\tL: 8\n", None, "line 2: a tab"),
        ("model:\n  r: 1,26\n", None, "model.r is 1,26: write a decimal point"),
        ("model: {r: 1,26}\n", None, "line 1: a decimal comma"),
        ("scan:\n  model.r: [1,2, 1,3]\n", None, "line 2: a decimal comma"),
        ("model:\n  L: 8\n  L: 10\n", None, "line 3: the key L appears twice"),
        ("model:\n  bta: 8\n", None, "unknown key model.bta: did you mean beta?"),
        ("beta: 8\n", None, "did you mean model.beta?"),
        ("observables:\n  gren: {}\n", None, "did you mean green?"),
        ("", None, "is not a recipe"),
        (CLEAN, "model.L", "has no key=value form"),
        (CLEAN, "model.L=7", "model.L is 7: it must be even"),
        (CLEAN, "model.beta=1.05", "model.beta is 1.05: it must be a whole multiple"),
        (CLEAN, "model.g=nan", "model.g is 'nan'"),
        (CLEAN, "model.u=-1", "model.u is -1"),
        (CLEAN, "model.u=0", "cannot be normalised"),
        (CLEAN, "run.samples=1.5", "run.samples is 1.5: it must be a whole number"),
        (CLEAN, "run.device=cuda:99", "run.device is cuda:99"),
        (CLEAN, "run.device=gpu", "run.device is 'gpu'"),
        (CLEAN, "run.max_time=soon", "run.max_time is 'soon'"),
        (CLEAN, "run.dir=${oc.env:HOME}", "must name a key"),
        (CLEAN, "sampler.action.tolerance=2", "sampler.action.tolerance is 2"),
        (CLEAN, "model.L=100000", "GB of memory"),
        (CLEAN, "model.beta=1e12", "GB of memory"),
        (CLEAN, "scan.model.g=__import__('os')", "scan needs at least one key"),
        (CLEAN + "scan: {model.L: [4, 6], model.g: \"__import__('os')\"}", None, "scan.model.g: cannot compute"),
        (CLEAN + f"scan: {{model.r: {list(range(40))}, model.g: {list(range(40))}}}", None, "the limit is 1000"),
        ("#" * 200_000, None, "the limit for a recipe"),
        ("model: " + "[" * 5000, None, "nested more than 10"),
        (BOMB, None, "more than 20000 values"),
    ],
    ids=lambda value: str(value)[-24:],
)
def test_a_mistake_gets_one_line_before_any_work(tmp_path, monkeypatch, capsys, text, override, message):
    monkeypatch.chdir(tmp_path)
    assert main(["sample", str(saved(tmp_path, text)), *filter(None, [override])]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "runs").exists()


@given(st.text(st.sampled_from([*"modelrunL:=.,-[]{}$&*!|>'\"#\n\t 0123456789e"]), max_size=30))
def test_any_override_works_or_gives_a_message(text):
    for key in ("model.L", "run.max_time", "sampler", "observables", "tuners.metric", "scan.model.r"):
        try:
            job = load_job("quick", [f"{key}={text}"])
        except SfmError as error:
            assert str(error)
        else:
            assert job.dir.parts[0] == "runs"


@pytest.mark.parametrize(("text", "seconds"), [("3600", 3600), ("90m", 5400), ("1h30m", 5400), ("1-00:00:05", 86405)])
def test_times(text, seconds):
    assert convert(text, Seconds, "run.max_time") == seconds


def test_the_default_folder_changes_with_what_shapes_the_samples():
    def folder(*overrides):
        return load_recipe("critical_v5", overrides).dir.name

    assert folder().startswith("v5_L20_beta20_r1.26_seed0_")
    assert folder() == folder("run.samples=7", "run.max_time=5", "model.r=1.260", "run.tensorboard=no")
    changes = ["model.g=1", "model.r=1.2600001", "run.seed=1", "run.warmup=7", "observables.green.every=3"]
    assert len({folder(), *map(folder, changes)}) == 6


@pytest.mark.parametrize("name", shipped_recipes())
def test_a_shipped_recipe_loads_and_says_how_to_run_it(name):
    assert load_job(name).dir.parts[0] == "runs"
    command = "critical" if name == "own_bands" else "sample"
    assert f"tools/{command}.py recipes/{name}.yaml" in shipped_recipes()[name].read_text()


def test_the_released_recipes_of_the_results_load_by_name_and_by_path_but_are_not_listed():
    assert len(unlisted_recipes()) == 19 and not unlisted_recipes().keys() & shipped_recipes().keys()
    for name in ("results/cooling", "recipes/results/cooling.yaml"):
        assert load_job(name).dir.as_posix() == "runs/results/cooling"


CASES = """
run: {dir: study}
scan:
  model.bands: [v1, v5]
  model.L: 4
  model.beta: L / 2
  cases:
    wide: {model.L: 8}
    both: {model.bands: [v2], model.r: [1, 2]}
"""


def test_each_case_of_a_scan_adds_or_replaces_keys(tmp_path):
    def points(*overrides):
        scan = load_job(saved(tmp_path, CASES), overrides)
        return {each.dir.name: tuple(each.settings["model"][key] for key in ("L", "beta", "r")) for each in scan.points}

    wide = {"wide_bands=v1": (8, 4, 1.26), "wide_bands=v5": (8, 4, 1.26)}
    assert points() == wide | {"both_bands=v2_r=1": (4, 2, 1), "both_bands=v2_r=2": (4, 2, 2)}
    assert points("scan.cases.both=null") == wide
    assert set(points("scan.cases=null")) == {"bands=v1", "bands=v5"}
    assert set(points("model.L=6", "scan.model.r=[3]").values()) == {(6, 3, 3)}


@pytest.mark.parametrize(
    ("command", "override", "message"),
    [
        ("sample", "scan.cases.odd=3", "a case needs a short name and keys"),
        ("sample", "scan.cases=[1, 2]", "a case needs a short name and keys"),
        ("sample", "scan.cases.wide.run.dir=[a]", "run.dir cannot be scanned"),
        ("sample", "run.dir=null", "give run.dir"),
        ("critical", "run.seed=1", "takes no scan.cases"),
    ],
)
def test_a_wrong_case_is_refused(command, override, message, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main([command, str(saved(tmp_path, CASES)), override]) == 2
    assert message in capsys.readouterr().err


def test_a_scan_computes_keys_and_puts_the_costliest_first(tmp_path):
    text = "scan:\n  model.bands: [v1, V5]\n  model: {L: [4, 8]}\n  model.g: sqrt(60 * v) / c\n"
    scan = load_job(saved(tmp_path, text))
    assert [point.dir.name for point in scan.points] == [f"L={L}_bands={b}" for L in (8, 4) for b in ("v1", "v5")]
    couplings = [point.settings["model"]["g"] for point in scan.points[:2]]
    assert [g**2 * 9 / 60 for g in couplings] == pytest.approx([0.1494, 0.00917], rel=2e-3)
    assert load_job(saved(tmp_path, text), ["scan.model.L=[4, 8, 12]"]).dir == scan.dir


def test_a_scan_can_place_r_by_the_one_loop_critical_point(tmp_path):
    def values_of_r(formula):
        text = f"model: {{bands: v1, beta: 10}}\nscan:\n  model.L: [4, 8]\n  model.r: {formula}\n"
        return [point.settings["model"]["r"] for point in load_job(saved(tmp_path, text)).points]

    assert values_of_r("one_loop_r() + 1") == pytest.approx([2.115, 2.239], abs=1e-3)
    assert values_of_r("one_loop_r(L=3 * L)") == pytest.approx([1.136, 1.234], abs=1e-3)
    mistakes = {"size=8": "does not take size", "L=8.5": "one_loop_r: L", "L=7": "even", "L=2000": "too large"}
    for arguments, message in (mistakes | {"8": "use numbers"}).items():
        with pytest.raises(SfmError, match=message):
            values_of_r(f"one_loop_r({arguments})")


def test_a_scan_sweeps_a_number_that_only_formulas_use(tmp_path):
    text = "scan:\n  model.beta: [5, 10]\n  let.shift: [-.5, 0]\n  model.r: 1.2 - 1 / beta + shift\n"
    found = {point.dir.name: point.settings["model"]["r"] for point in load_job(saved(tmp_path, text)).points}
    assert found == {"shift=-0.5_beta=5": 0.5, "shift=0_beta=5": 1, "shift=-0.5_beta=10": 0.6, "shift=0_beta=10": 1.1}
    for wrong, message in (("shift=[a]", "finite number"), ("L=[1]", "does not have"), ("other=[1]", "no formula")):
        with pytest.raises(SfmError, match=message):
            load_job(saved(tmp_path, text), [f"scan.let.{wrong}"])


def test_a_dry_run_prints_a_recipe_that_means_the_same(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    overrides = ["model.L=40", "model.beta=0.2"]
    assert main(["sample", "paper_algorithm", "--dry-run", *overrides]) == 0
    text = capsys.readouterr().out
    assert "GB of memory" in text and not (tmp_path / "runs").exists()
    assert load_recipe(saved(tmp_path, text)).settings == load_recipe("paper_algorithm", overrides).settings
