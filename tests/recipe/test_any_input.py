"""References within a scan, the limits, and inputs of any kind, which must give a recipe or a message."""

import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_sfm import SfmError
from torch_sfm.recipe import load_recipe
from torch_sfm.recipe.load import load_job
from torch_sfm.recipe.values import Seconds, convert
from torch_sfm.trees import flatten


def points(tmp_path, text, *keys):
    (tmp_path / "scan.yaml").write_text(text)
    job = load_job(tmp_path / "scan.yaml")
    return sorted(tuple(flatten(point.settings)[key] for key in keys) for point in job.points)


@pytest.mark.parametrize(
    "text",
    [
        'model: {L: 4, beta: "${model.L}"}\nscan: {model.L: [4, 6]}',
        'model: {beta: "${model.L}"}\nscan: {model.L: [4, 6]}',
        'model: {beta: "${model.L}"}\nscan: {let.n: [2, 3], model.L: 2 * n}',
        'model: {L: "${let.n}"}\nscan: {let.n: [4, 6], model.beta: n}',
        'model: {L: 8}\nscan: {model.L: [4, 6], model.beta: "${model.L}"}',
        'scan: {model.L: [4, 6], model.beta: ["${model.L}"]}',
    ],
)
def test_a_reference_follows_the_scan(tmp_path, text):
    assert points(tmp_path, text, "model.L", "model.beta") == [(4, 4), (6, 6)]


def test_a_formula_sees_a_reference_and_is_refused_if_it_comes_too_early(tmp_path):
    text = 'model: {beta: "${model.L}"}\nscan: {let.n: [2, 4], %s, %s}'
    size, r = "model.L: 2 * n", "model.r: 8 / beta"
    assert points(tmp_path, text % (size, r), "model.r") == [(1,), (2,)]
    with pytest.raises(SfmError, match="change their order"):
        points(tmp_path, text % (r, size))


def test_a_larger_size_joins_the_scan_whose_beta_follows_it():
    folders = {load_job("quick", ["model.beta=${model.L}", f"scan.model.L={sizes}"]).dir for sizes in ([4], [4, 6])}
    assert len(folders) == 1


@pytest.mark.parametrize(
    "overrides",
    [
        "observables.charge.noise_vectors=1e9",
        "observables.identity.noise_vectors=1e9",
        "model.L=8000 model.disorder.r=0.1",
        "model.c=1e300",
        "model.c=1e-300",
        "run.samples=1e20",
        "run.effective_samples=1e308",
        "sampler.initial_order=1e200",
    ],
)
def test_what_is_past_a_limit_is_refused_by_its_key(overrides):
    key = overrides.split()[-1].partition("=")[0].removesuffix(".r")
    with pytest.raises(SfmError, match=key):
        load_recipe("quick", overrides.split())


RECIPE = """model:
  L: 4
  beta: ${model.L}
  twist: [0.5, 0.25]
  bands: {x: {hoppings: [[1, 0, 1]], mu: -.5}, y: {hoppings: [[0, 1, 1]], mu: 0}}
run: {samples: 1e2, max_time: 1h 30min}
sampler: {action: schur}
observables: [green]
scan:
  let.a: [1, 2]
  model.r: sqrt(a) + 1 / beta
"""
SIGNS = "{}[]:,-+*/.&!|>'\"#$%@`?~ \n\t09e_xL"
WORDS = st.sampled_from(
    ["null", "off", "1e999", "nan", "[]", "{}", "[[1]]", "{name: [1]}", "${run}", "-1", "0", "²", "٣"]
)
TEXT = st.text(SIGNS, max_size=6) | st.text(max_size=3) | WORDS
KEYS = [*flatten(load_recipe("quick").settings), "model", "run", "sampler", "sampler.action", "tuners", "observables"]


@given(st.integers(0, len(RECIPE)), st.integers(0, 8), TEXT.map(str.encode) | st.binary(max_size=4))
def test_any_edit_of_a_recipe_gives_a_job_or_a_message(tmp_path_factory, start, length, inserted):
    path = tmp_path_factory.getbasetemp() / "edited.yaml"
    path.write_bytes(RECIPE[:start].encode() + inserted + RECIPE[start + length :].encode())
    with contextlib.suppress(SfmError):
        assert load_job(path).dir.name


@given(
    st.sampled_from(["", "scan."]),
    st.sampled_from(KEYS) | TEXT,
    st.sampled_from(["", ".x", ".name"]),
    TEXT,
    st.booleans(),
)
def test_any_override_gives_a_job_or_a_message(prefix, key, suffix, value, is_listed):
    with contextlib.suppress(SfmError):
        job = load_job("quick", [f"{prefix}{key}{suffix}={f'[{value}]' if is_listed else value}"])
        assert all(point.settings["model"]["L"] >= 4 for point in getattr(job, "points", [job]))


@given(st.text("0159:-. dhmins", max_size=12) | st.text(max_size=4))
def test_any_duration_gives_seconds_or_a_message(text):
    with contextlib.suppress(SfmError):
        assert math.isfinite(convert(text, Seconds, "run.max_time"))


@given(st.integers(0, 99), st.integers(0, 23), st.integers(0, 59), st.integers(0, 59))
def test_both_ways_of_writing_a_duration_agree(d, h, m, s):
    clock, units = (convert(text, Seconds, "key") for text in (f"{d}-{h}:{m:02}:{s:02}", f"{d}d {h}h {m}min {s}s"))
    assert clock == units == ((d * 24 + h) * 60 + m) * 60 + s
