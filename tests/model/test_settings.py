"""Twists, maps and disorder as people give them."""

import contextlib
import io

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.dense import SKEWED_BANDS
from torch_sfm import HMC, Chain, SfmError, SpinFermionModel
from torch_sfm.analysis import one_loop

TABLE = np.arange(16).reshape(4, 4) / 8 - 1


def model(**settings):
    return SpinFermionModel(L=4, beta=0.4, **settings)


def own_bands(hop):
    return {name: {"hoppings": [[1, 0, 1.0], hop], "mu": 0} for name in "xy"}


def text(separator, decimal=".", end="\n", quote=""):
    rows = (separator.join(f"{quote}{value}{quote}".replace(".", decimal) for value in row) for row in TABLE)
    return end.join(rows) + end


@pytest.mark.parametrize("table", [TABLE, TABLE.tolist(), torch.tensor(TABLE), TABLE.astype(np.float32)])
def test_a_map_may_be_any_kind_of_array_and_is_stored_as_lists(table):
    made = model(g_map=table)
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
        text(",\t").encode(),
        text("\t\t").encode(),
        "\n".join(" ".join(f"{value:.4E}".replace("E", "D") for value in row) for row in TABLE).encode(),
        f"The map of g for L = 4\n\ny0,y1,y2,y3\n{text(',')}".encode(),
        f"#######\n#0.5,1,2,3\n## NOTE\n{text(',', end=' # a row' + chr(10))}".encode(),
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
        ("map.csv", "0,1,2,3\n" + text(",").replace("-0.5", "#N/A"), "line 3, cell 1: '#N/A' is not a number"),
        ("map.csv", text(";").replace("0.875", "#DIV/0!"), "line 1, cell 2: '-#DIV/0!' is not a number"),
        ("map.csv", "0,1,2,3\n" + text(",").replace("-0.5", "####"), "line 3, cell 1: '####' is not a number"),
        ("map.csv", text(",").replace("-1.0", "nan"), "line 1, cell 1: 'nan' is not a number"),
        ("map.csv", text(",").replace("-0.75", ""), "line 1, cell 3: '' is not a number"),
        ("map.csv", "0,1,2,3\n" + text(","), r"has the shape \(5, 4\)"),
        ("map.csv", text(",") + "1,2\n", "has rows of different lengths"),
        ("map.csv", text(",", ","), r"has the shape \(4, 8\)"),
        ("map.csv", "", "has the shape"),
        ("map.npy", text(","), "is not an array of numbers"),
        ("map.xlsx", "", "a .npy or a .csv"),
        ("missing.npy", None, "cannot be read.* DIR/recipe.yaml"),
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
        ({"c": 1e300}, "model.c must be a finite number, no larger than 1e"),
        ({"c": 1e-300}, "model.c is 1e-300: it must be positive, and at least"),
        ({"g": 10**400}, "model.g must be a finite number"),
        ({"n_flavors": 10**9}, "model.n_flavors"),
        ({"Ly": 10**6, "disorder": {"r": 0.1}}, "model.disorder is given for 4 × 1000000 sites"),
        ({"bands": own_bands([0, 0, 0.3])}, r"energy on the site: subtract that energy from model.bands.x.mu"),
        ({"bands": own_bands([1, 1, 0.3j])}, "A complex hop breaks time reversal"),
        ({"bands": own_bands([1, 1, "0.1+0.3i"])}, "A complex hop breaks time reversal"),
        ({"bands": own_bands([1, 1, 0.1, 0.3])}, "A complex hop breaks time reversal"),
        ({"bands": SKEWED_BANDS | {"xy": {"hoppings": [[1, 0, 0.1]]}}}, "no hops between bands"),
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


def test_a_lattice_beyond_the_limit_is_refused_before_any_table_is_made():
    huge = SpinFermionModel(L=100_000)
    for use in (one_loop, lambda model: Chain(model, [HMC()])):
        with pytest.raises(SfmError, match=r"2e\+12 sites .* lower model.L"):
            use(huge)


def test_one_loop_gives_the_r_of_the_mode_that_orders_first():
    bands = {name: {"hoppings": [[1, 0, 1], [0, 1, t]], "mu": 0} for name, t in (("x", 1), ("y", -1))}
    found = SpinFermionModel(L=4, beta=2, g=4, bands=bands, slicing="exponential")
    assert one_loop(found).critical_r == pytest.approx(16.867, abs=1e-3)
    assert one_loop(found.replace(Q=[1, 0])).critical_r > 16.867  # which saves the cost of the gradient


def test_bands_that_are_odd_in_k_are_refused_with_a_twist_too():
    class OddBands(SpinFermionModel):
        def band_energies(self):
            kx, ky = torch.tensor(np.array(np.meshgrid(*self.fermion_momenta(), indexing="ij")))
            return super().band_energies() + 1.5 * torch.stack([kx.sin(), ky.sin()])

    for settings in ({"n_flavors": 1, "twist": [1, 0]}, {"twist": [0.5, 0.25]}):
        with pytest.raises(SfmError, match="breaks time reversal"):
            Chain(OddBands(L=4, beta=0.4, **settings), [HMC()])


def saved_array():
    np.save(file := io.BytesIO(), TABLE)
    return file.getvalue()


@given(
    st.sampled_from(
        [(".csv", text(",").encode()), (".tsv", text("\t", ",").encode("utf-16")), (".npy", saved_array())]
    ),
    st.integers(0, 130),
    st.integers(0, 5),
    st.binary(max_size=6) | st.text(',;|#"\t\n .-+eD0919(){}', max_size=6).map(str.encode),
)
def test_any_edit_of_a_maps_file_gives_a_map_or_a_message(tmp_path_factory, file, start, length, inserted):
    suffix, content = file
    path = tmp_path_factory.getbasetemp() / f"edited{suffix}"
    path.write_bytes(content[:start] + inserted + content[start + length :])
    with contextlib.suppress(SfmError):
        assert np.isfinite(table := model(g_map=path).g_map).all() and table.shape == (4, 4)


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.complex_numbers() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(["x", "y", "g", "seed", 1]), inner),
    max_leaves=8,
)


@given(st.sampled_from(list(model().settings)), VALUES)
def test_any_setting_gives_a_model_or_a_message(key, value):
    with contextlib.suppress(SfmError):
        made = SpinFermionModel(**{"L": 4, "beta": 0.4, key: value})
        assert SpinFermionModel(**made.settings).settings == made.settings


@given(VALUES)
def test_any_hop_gives_bands_or_a_message(hop):
    with contextlib.suppress(SfmError):
        assert model(bands=own_bands(hop)).band_energies().isfinite().all()
