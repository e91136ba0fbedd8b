"""Bands from a file of Wannier90, against a direct Fourier sum of the Hamiltonian that was written."""

import itertools
import json
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_sfm import Run, SfmError, SpinFermionModel
from torch_sfm.cli import main
from torch_sfm.recipe import load_recipe

VECTORS = list(itertools.product(range(-2, 3), range(-1, 2), range(-1, 2)))


def degeneracy(R):
    return (1 + (abs(R[0]) == 2)) * (1 + abs(R[2]))


def hamiltonian(scale=1.0, between=0.0, imaginary=0.0):
    rng, H = np.random.default_rng(0), {}
    for R in VECTORS[len(VECTORS) // 2 :]:
        H[R] = np.diag(rng.uniform(-0.3, 0.3, 2).round(6) / (1 + np.dot(R, R))).round(6).astype(complex)
    H[0, 0, 0] += np.diag([9.0, 9.2])
    H[1, 0, 0] += np.array([[1j * imaginary, between], [0, 0]])
    return {R: scale * (H[R] if R in H else H[tuple(-np.array(R))].conj().T) for R in VECTORS}


def lines_of(H, row="{:5d}{:5d}{:5d}{:5d}{:5d}{:12.6f}{:12.6f}"):
    counts = [f"{degeneracy(R):5d}" for R in H]
    head = [" written on  1Jan2026", f"{2:12d}", f"{len(H):12d}"]
    head += ["".join(counts[start : start + 15]) for start in range(0, len(H), 15)]
    pairs = itertools.product(H, range(2), range(2))
    return head, [row.format(*R, m + 1, n + 1, H[R][m, n].real, H[R][m, n].imag) for R, n, m in pairs]


def written(folder, head, rows, end="\n"):
    (folder / "metal_hr.dat").write_bytes(end.join([*head, *rows]).encode())
    return folder / "metal_hr.dat"


def model_of(path, **keys):
    return SpinFermionModel(L=6, beta=1, bands={"wannier90": path, "fermi_energy": 9.1} | keys)


def assert_has_bands(model, H, orbitals=(0, 1), fermi_energy=9.1, unit=1):
    kx, ky = np.random.default_rng(1).uniform(-3, 3, (2, 20))
    for band, m in zip(model.band_pair, orbitals, strict=True):
        direct = sum(H[R][m, m] * np.exp(1j * (R[0] * kx + R[1] * ky)) / degeneracy(R) for R in H).real
        assert band.energy(kx, ky) == pytest.approx((direct - fermi_energy) / unit, abs=1e-8)


@pytest.mark.parametrize("comment", ["", "2026", "1 2 3", "é ß"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\n\n"])
def test_any_comment_and_line_ends(tmp_path, comment, end):
    (_, *head), rows = lines_of(hamiltonian())
    start = [comment + end[:2].rstrip("\n") + "\n" + head[0] + "\n" + head[1]]
    assert_has_bands(model_of(written(tmp_path, start + head[2:], rows, end)), hamiltonian())


def test_free_columns_and_numbers_that_touch(tmp_path):
    H = hamiltonian()
    assert_has_bands(model_of(written(tmp_path, *lines_of(H, "{}\t{} {} {} {} {:.8E} {:g}"))), H)
    H = hamiltonian(scale=5000, imaginary=1.5)
    head, rows = lines_of(H)
    assert any(len(row.split()) < 7 for row in rows)
    keys = {"fermi_energy": 45500, "unit": 500}
    model = model_of(written(tmp_path, head, rows), drop=True, **keys)
    assert_has_bands(model, {R: each.real for R, each in H.items()}, **keys)


@given(seed=st.integers(0, 1000))
def test_rows_in_any_order(tmp_path_factory, seed):
    folder, H = tmp_path_factory.mktemp("order"), hamiltonian()
    head, rows = lines_of(H)
    expected = model_of(written(folder, head, rows)).bands
    random.Random(seed).shuffle(rows)
    assert model_of(written(folder, head, rows)).bands == expected
    moved = dict(random.Random(seed).sample(list(H.items()), len(H)))  # the degeneracies move with them
    assert model_of(written(folder, *lines_of(moved))).bands == expected


def test_one_orbital_and_no_row_for_the_site_itself(tmp_path):
    H = {R: each for R, each in hamiltonian(between=0.1).items() if any(R)}
    model = model_of(written(tmp_path, *lines_of(H)), orbitals=[2], fermi_energy=0.1, unit=0.5)
    assert_has_bands(model, H, (1, 1), 0.1, 0.5)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"between": 0.159}, "between the chosen orbitals of up to 0.159"),
        ({"imaginary": 0.02}, "complex hops of up to 0.02"),
    ],
)
def test_what_the_model_lacks_is_refused_or_dropped(tmp_path, caplog, entry, message):
    path = written(tmp_path, *lines_of(hamiltonian(**entry)))
    with pytest.raises(SfmError, match=message):
        model_of(path)
    assert_has_bands(model_of(path, drop=True), hamiltonian())
    assert message in caplog.text


FAULTS = {
    "line 185: .* it is cut off": lambda head, rows: (head, rows[:-1]),
    "line 186: .* is cut off": lambda head, rows: (head, [*rows[:-1], rows[-1][:33]]),
    "line 4: it is cut off within": lambda head, rows: (head[:4], []),
    "line 6: there must be 45 degeneracies": lambda head, rows: (head[:5], rows),
    "line 8: it repeats": lambda head, rows: (head, [rows[0], *rows]),
    "line 7: H is not Hermitian": lambda head, rows: (head, [rows[0][:25] + " 0.7 0.0", *rows[1:]]),
    "line 7: .* is not a row": lambda head, rows: (head, [rows[0][:25] + " ************ 0.0", *rows[1:]]),
    "line 7: the file has only 2 orbitals": lambda head, rows: (head, ["0 0 0 3 1 0 0", *rows[1:]]),
    "line 4: the degeneracies do not say": lambda head, rows: ([*head[:3], "3" + head[3][5:], *head[4:]], rows),
    "lines 2 and 3": lambda head, rows: ([], rows),
}


@pytest.mark.parametrize(("message", "fault"), FAULTS.items(), ids=range(len(FAULTS)))
def test_a_faulty_file_is_refused_with_its_line(tmp_path, message, fault):
    with pytest.raises(SfmError, match=message):
        model_of(written(tmp_path, *fault(*lines_of(hamiltonian()))))


@pytest.mark.parametrize(
    "keys", [{"orbitals": [0, 1]}, {"orbitals": "x"}, {"unit": 0}, {"fermi_energy": None}, {"fermi": 1}, {"drop": 2}]
)
def test_a_wrong_key_is_named(tmp_path, keys):
    with pytest.raises(SfmError, match=f"model.bands.{next(iter(keys))}"):
        model_of(written(tmp_path, *lines_of(hamiltonian())), **keys)


def test_large_hoppings_never_pass_in_silence(tmp_path, capsys):
    path = written(tmp_path, *lines_of(hamiltonian(scale=1000)))
    bands = f"model.bands={{wannier90: {path}, fermi_energy: 9100}}"
    assert main(["sample", "quick", bands, f"run.dir={tmp_path / 'run'}"]) == 2
    assert "model.bands.unit" in capsys.readouterr().err
    assert main(["one-loop", "quick", bands, "model.bands.unit=70", "model.slicing=exponential"]) == 0
    assert "warning: the largest hop is" in capsys.readouterr().err


@pytest.mark.thorough
def test_a_run_at_a_density_needs_no_fermi_energy_and_then_no_file(tmp_path):
    path = written(tmp_path, *lines_of(hamiltonian()))
    (tmp_path / "metal.yaml").write_text(
        "model: {L: 4, beta: 1, bands: {wannier90: metal_hr.dat, unit: 0.25, name: metal}}\ntarget: {density: 1.6}\n"
        f"run: {{warmup: 30, samples: 40, progress: false, dir: {tmp_path / 'run'}}}"
    )
    on_site = sum(each.trace().real / 2 / degeneracy(R) for R, each in hamiltonian().items() if R[:2] == (0, 0))
    assert_has_bands(load_recipe(tmp_path / "metal.yaml").model(), hamiltonian(), fermi_energy=on_site, unit=0.25)
    assert main(["sample", str(tmp_path / "metal.yaml")]) == 0
    path.unlink()
    assert main(["sample", str(tmp_path / "run/recipe.yaml"), "run.samples=48"]) == 0
    run = Run(tmp_path / "run")
    assert run.samples == 48 and run.mean("density_x") + run.mean("density_y") == pytest.approx(1.6, abs=0.05)
    manifest = json.loads((tmp_path / "run/run.json").read_text())
    manifest["moved"]["bands"] = {"wannier90": "elsewhere"}
    (tmp_path / "run/run.json").write_text(json.dumps(manifest))
    with pytest.raises(SfmError, match="must hold the hoppings"):  # a run never makes its reader open another file
        Run(tmp_path / "run")
