"""Twists, maps and disorder as people give them."""

import numpy as np
import pytest
import torch

from tests.dense import SKEWED_BANDS
from torch_sfm import SfmError, SpinFermionModel

TABLE = np.arange(16).reshape(4, 4) / 8 - 1


def model(**settings):
    return SpinFermionModel(L=4, beta=0.4, **settings)


def text(separator, decimal=".", end="\n", quote=""):
    rows = (separator.join(f"{quote}{value}{quote}".replace(".", decimal) for value in row) for row in TABLE)
    return end.join(rows) + end


@pytest.mark.parametrize("given", [TABLE, TABLE.tolist(), torch.tensor(TABLE), TABLE.astype(np.float32)])
def test_a_map_may_be_any_kind_of_array_and_is_stored_as_lists(given):
    made = model(g_map=given)
    assert made.settings["g_map"] == TABLE.tolist()
    np.testing.assert_array_equal(SpinFermionModel(**made.settings).g_map, TABLE)


@pytest.mark.parametrize(
    "content",
    [
        text(",").encode(),
        text(", ", end="\r\n").encode("utf-8-sig"),
        text(";", ",", "\r").encode(),
        text(";", ",", ";\n").encode(),
        text("\t", ",").encode("utf-16"),
        text("  ").encode(),
        text(" ", ",").encode(),
        text(",", ",", quote='"').encode(),
        f"sep=;\n# a comment, with a comma\n{text(';').replace('-', '−')}\n;;;\n".encode(),
    ],
)
def test_a_map_is_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "map.csv").write_bytes(content)
    np.testing.assert_array_equal(model(g_map=tmp_path / "map.csv").g_map, TABLE)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("map.csv", "a,b,c,d\n" + text(","), "line 1: 'a,b,c,d' is not a row of numbers"),
        ("map.csv", "0,1,2,3\n" + text(","), r"has the shape \(5, 4\)"),
        ("map.csv", text(",") + "1,2\n", "has rows of different lengths"),
        ("map.csv", text(",", ","), r"has the shape \(4, 8\)"),
        ("map.csv", "", "has the shape"),
        ("map.npy", text(","), "is not an array of numbers"),
        ("map.xlsx", "", "a .npy or a .csv"),
        ("missing.npy", None, "cannot be read"),
    ],
)
def test_a_bad_file_gets_a_message_that_names_the_key(tmp_path, name, content, message):
    if content is not None:
        (tmp_path / name).write_text(content)
    with pytest.raises(SfmError, match=f"model.r_map.*{message}"):
        model(r_map=str(tmp_path / name))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"g_map": np.zeros((4, 6))}, r"model.g_map has the shape \(4, 6\)"),
        ({"g_map": 0.3}, "model.g_map has the shape"),
        ({"g_map": TABLE * np.nan}, "model.g_map holds a number that is not finite"),
        ({"g_map": TABLE * 1j}, "model.g_map must hold real numbers"),
        ({"r_map": TABLE - 3}, "model.r_map .* cannot be normalised"),
        ({"twist": 0.5}, "model.twist is 0.5: write two numbers"),
        ({"twist": [0.5, "a"]}, "model.twist"),
        ({"twist": [0.5, 0], "n_flavors": 3}, "model.twist .* odd flavor"),
        ({"slicing": "trotter"}, "model.slicing"),
        ({"disorder": 0.3}, "model.disorder must hold keys"),
        ({"disorder": {"u": 1}}, "unknown key model.disorder.u"),
        ({"disorder": {"g": -1}}, "model.disorder.g"),
        ({"disorder": {"seed": 1.5}}, "model.disorder.seed"),
    ],
)
def test_a_bad_setting_gets_a_message_that_names_the_key(settings, message):
    with pytest.raises(SfmError, match=message):
        model(**settings)


def test_a_negative_r_on_one_site_is_fine_while_the_weight_has_a_norm():
    well = np.zeros((4, 4))
    well[1, 2] = -2
    assert model(r=1.26, r_map=well).r_map.min() == -2


def test_disorder_comes_from_its_seed_alone_and_adds_to_a_map():
    first = SpinFermionModel(L=40, beta=0.2, disorder={"g": 0.3, "r": 0.1, "seed": 5})
    torch.manual_seed(1)
    np.random.seed(1)
    again = SpinFermionModel(L=40, beta=1, g_map=np.ones((40, 40)), disorder={"g": 0.6, "seed": 5})
    other = SpinFermionModel(L=40, beta=0.2, disorder={"g": 0.3, "seed": 6})
    np.testing.assert_allclose(again.g_map, 1 + 2 * first.g_map)
    assert again.r_map is None
    assert (first.g_map.std(), first.r_map.std()) == pytest.approx((0.3, 0.1), rel=0.07)  # 4 errors
    correlations = np.corrcoef([first.g_map.ravel(), first.r_map.ravel(), other.g_map.ravel()])
    assert abs(correlations[0, 1:]).max() < 4 / 40


@pytest.mark.parametrize(
    ("settings", "has_mirrors"),
    [
        ({"slicing": "exponential"}, True),
        ({"twist": [0.5, 0.25]}, False),
        ({"r_map": TABLE}, False),
        ({"disorder": {"g": 0.1}}, False),
        ({"bands": SKEWED_BANDS}, False),
    ],
)
def test_only_reflections_that_hold_are_used(settings, has_mirrors):
    assert bool(model(**settings).mirror_axes) == has_mirrors
