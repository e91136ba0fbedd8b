"""The search for the critical point, as a command and as a function."""

import json
import signal
import sys

import pytest

from tests.helpers import assert_agrees, assert_differs, assert_same_samples, latest_step, start, wait_until
from tests.launch.test_ranks import free_port
from torch_sfm import Run, SfmError, SpinFermionModel, Term, critical
from torch_sfm.analysis import analyze
from torch_sfm.campaign.plan import make_plan
from torch_sfm.cli import main
from torch_sfm.model.bands import paper_bands, with_mu
from torch_sfm.recipe.load import load_tree
from torch_sfm.recipe.text import as_override

FREE = "model: {g: 0, dtau: 0.2}\nobservables: [order_parameter, susceptibility]\nrun: {warmup: 40, progress: false}\n"
SMALL = ["--sizes", "4", "6", "--betas", "0.4", "run.until.r_at_target=8%"]
EXACT = {4: 2 / 3, 6: 1 / 3}  # a third of the first momentum's stiffness


@pytest.fixture
def free(tmp_path):
    (tmp_path / "free.yaml").write_text(FREE)
    return str(tmp_path / "free.yaml")


def plan_of(*keys, **lists):
    return make_plan(*load_tree("own_bands", keys), **lists)


def assert_is_exact(folder):
    (line,) = json.loads((folder / "analysis/critical.json").read_text())["models"].values()
    (found,) = line["temperatures"]
    by_size = {each["L"]: tuple(each["r_at_target"].values()) for each in found["sizes"]}
    assert_agrees(by_size, EXACT, max_error={4: 0.12, 6: 0.035})
    assert_agrees(tuple(found["drift"].values()), EXACT[6] - EXACT[4], max_error=0.13)
    assert found["r_c"]["error"] <= 0.08 * found["r_c"]["mean"] and found["T"] == 2.5


@pytest.mark.thorough
def test_the_command_finds_a_free_bosons_point_and_a_kill_changes_nothing(free, tmp_path, capsys):
    assert main(["critical", free, *SMALL, f"run.dir={tmp_path / 'whole'}"]) == 0
    captured = capsys.readouterr()
    assert "The critical point of" in captured.out and "L=6_beta=0.4: tuning" in captured.err
    assert_is_exact(tmp_path / "whole")
    assert main(["status", str(tmp_path / "whole")]) == 0
    assert list((tmp_path / "whole/analysis/figures").glob("critical_line_*.png"))
    second = Run(tmp_path / "whole/L=6_beta=0.4").recipe
    assert second["target"]["start"] == "model" and second["model"]["r"] != 1.26  # it began from its neighbour

    arguments = ["critical", free, *SMALL, f"run.dir={tmp_path / 'killed'}", "run.checkpoint_every=0.1"]
    process = start([sys.executable, "-m", "torch_sfm", *arguments], tmp_path / "log")
    wait_until(lambda: latest_step(tmp_path / "killed/L=6_beta=0.4") > 0)
    process.send_signal(signal.SIGKILL)
    process.wait()
    assert main(["status", str(tmp_path / "killed")]) == 1
    assert main(arguments) == 0
    for name in ("L=4_beta=0.4", "L=6_beta=0.4"):
        assert_same_samples(tmp_path / "whole" / name, tmp_path / "killed" / name)
    assert main([*arguments, "model.c=2"]) == 2 and "model.c was 3" in capsys.readouterr().err


@pytest.mark.slow
def test_two_ranks_share_each_lattice_and_stop_at_the_time_limit(free, tmp_path):
    where = ["--master-addr=127.0.0.1", f"--master-port={free_port()}", "--nproc-per-node=2"]
    command = [sys.executable, "-m", "torch.distributed.run", *where, "-m", "torch_sfm", "critical", free, *SMALL]
    command += [f"run.dir={tmp_path / 'run'}", "sampler.bias=on", "target.density=1.8"]
    assert start(command, tmp_path / "log").wait(240) == 0
    assert_is_exact(tmp_path / "run")
    assert Run(tmp_path / "run/L=6_beta=0.4").chains == 2
    assert start([*command, "run.until.r_at_target=0.01%", "run.max_time=15"], tmp_path / "log").wait(240) == 0
    other = as_override("model.bands", with_mu(paper_bands("v5"), [1, -1]))
    assert main([*command[command.index("critical") :], other]) == 2  # the difference of the two μ is part of the model
    log = (tmp_path / "log").read_text()
    assert log.count("The critical point of") == 2 and "max_time is used up" in log and "Traceback" not in log


@pytest.mark.slow
def test_the_function_takes_a_model_and_tunes_again_if_it_must(tmp_path, caplog):
    keys = {
        "run.warmup": 10,
        "target.start": "model",
        "run.until.r_at_target": "15%",
        "observables": ["order_parameter"],
    }
    model = SpinFermionModel(g=0.0, dtau=0.2, r=1e4, u=1e-3)
    analysis = critical(model, sizes=[4], temperatures=[2.4], folder=tmp_path, progress=False, overrides=keys)
    assert_agrees(analysis.critical_line.r_c, {2.5: EXACT[4]}, max_error=0.12)
    assert Run(tmp_path / "superseded/L=4_beta=0.4.1").samples > 0
    assert len(analyze(tmp_path, run_figures=False).runs) == 1


@pytest.mark.slow
def test_a_model_that_orders_elsewhere_gets_a_message_and_keeps_its_samples(tmp_path):
    class FavoursStripes(Term):
        def value(self, model, phi):
            return model.dtau * 1.5 * (phi * phi.roll(1, 2)).sum()

    model = SpinFermionModel(g=0.0, dtau=0.2, u=1.0, terms=FavoursStripes())
    keys = {"run.warmup": 20, "run.samples": 128, "observables": ["order_parameter", "susceptibility"]}
    with pytest.raises(SfmError, match=r"does not seem to order at Q.*peaks at q = \(π, 0\).*samples are kept"):
        critical(model, sizes=[4], betas=[0.4], folder=tmp_path, progress=False, overrides=keys)
    assert Run(tmp_path / "L=4_beta=0.4").samples == 128 and (tmp_path / "analysis/report.html").exists()


def test_with_a_ladder_the_answer_is_at_the_ratio_that_was_asked_for(tmp_path):
    keys = {"target.correlation_ratio": 0.6, "run.warmup": 30, "run.samples": 128, "observables": ["order_parameter"]}
    model = SpinFermionModel(g=0.0, dtau=0.2, n_components=2)
    line = critical(model, sizes=[4], betas=[0.4], folder=tmp_path, progress=False, overrides=keys).critical_line
    assert line.correlation_ratio == 0.6
    assert_agrees(line.r_c[2.5], 2 * 0.4 / 0.6, max_error=0.7)


def test_the_plan_follows_the_recipe_and_the_flags():
    def lattices(plan):
        return [(point.model.L, point.model.Ly, point.model.beta) for point in plan.points]

    usual = plan_of()
    assert lattices(usual) == [(size, size, beta) for beta in (6, 12) for size in (8, 12, 16)]
    assert usual.dir == plan_of(sizes=[20], temperatures=[0.3]).dir != plan_of("target.density=1.6").dir
    assert all(point.needs_twist and point.ratio == 0.75 for point in usual.points)
    assert lattices(plan_of("model.L=4", "model.Ly=8", "model.beta=2", sizes=[6])) == [(6, 12, 2)]
    assert lattices(plan_of("model.L=4", temperatures=[0.3])) == [(4, 4, 3.4)]
    assert [point.ratio for point in plan_of("model.n_components=1", sizes=[4], betas=[2]).points] == [
        0.9151,
        0.97,
        0.9898,
    ]
    assert {point.model.beta for point in plan_of("scan.model.dtau=[0.2, 0.15]", temperatures=[0.2]).points} == {4.8}
    assert len({point.family for point in plan_of("scan.target.density=[1, 1.7]").points}) == 2
    assert plan_of("run.effective_samples=40").points[0].recipe({}).run.effective_samples is None
    assert not plan_of("model.twist=[0, 0]").points[0].needs_twist


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("target.density=5", "no μ can give"),
        ("--sizes 7", "model.L"),
        ("--sizes eight", "--sizes"),
        ("--temperatures 0", "positive numbers"),
        ("--temperatures 1 --betas 1", "not both"),
        ("scan.model.r=[1,2]", "chooses model.r itself"),
        ("run.samples=10", "128 or more"),
        ("run.until.rho=1%", "unknown number"),
    ],
)
def test_mistakes_get_a_message_before_any_run(tmp_path, capsys, words, message):
    assert main(["critical", "own_bands", f"run.dir={tmp_path}", *words.split()]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.rglob("run.json"))


@pytest.mark.slow
def test_without_fermions_one_component_has_the_transition_of_the_ising_model(tmp_path):
    """The crossing is that of a separate cluster algorithm on the same lattices. B reaches 0.611 only as L → ∞."""
    model = SpinFermionModel(g=0.0, u=4.0, c=1.0, n_components=1, dtau=0.25, slicing="exponential")
    goal = {"run.until.r_at_target": "0.35%"}  # the usual goal leaves errors about as large as the bounds below
    line = critical(model, betas=[1], folder=tmp_path, progress=False, overrides=goal).critical_line
    crossing, collapse = line.crossings[1], line.collapses[1]
    print(crossing, collapse, line.r_c)
    assert_agrees((crossing.binder, crossing.binder_error), (0.570, 0.003), max_error=0.02)
    assert_agrees((crossing.r, crossing.error), (-4.515, 0.007), max_error=0.05)
    assert_agrees((collapse.nu, collapse.nu_error), 1, max_error=0.15)
    assert_differs((collapse.nu, collapse.nu_error), 0.5)
