"""Tables, figures, the methods and packs, as they go to a journal."""

import csv
import io
import json
import shutil
import subprocess
import zipfile
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg

from torch_sfm import Result, Run, SfmError, SpinFermionModel
from torch_sfm.analysis import FitSettings, Plot, Table, analyze, with_error
from torch_sfm.analysis.report.latex import as_latex
from torch_sfm.analysis.report.tables import write_tables
from torch_sfm.cli import main
from torch_sfm.errors import DamagedFileError
from torch_sfm.io import pack

NAME = r"=La$_2$ & 50% \bye"
NASTY = [NAME, "[a] *b* --c", "{^~#_}", '"<x|y>"', "χ⁻¹(0,q₁) ⟨φ̂⟩ Δτ² → ∞", "Müller 铜 \x00\n\n", "+1+cmd", "@SUM(A1)"]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("publishing")
    bands = {"name": NAME, "x": {"hoppings": [[1, 0, 1], [0, 1, 0.5]]}, "y": {"hoppings": [[1, 0, 0.5], [0, 1, 1]]}}
    recipe = {
        "model": {"bands": bands, "L": 6, "dtau": 0.25, "slicing": "exponential", "r": 2.5, "disorder": {"r": 0.2}},
        "target": {"density": 1.7},
        "run": {"warmup": 20, "samples": 40, "progress": False, "fields_every": 20},
        "observables": {name: {"every": 2} for name in ("green", "transport", "pairing", "charge")},
        "scan": {"model.beta": [2, 3]},
    }
    (folder / "recipe.yaml").write_text(json.dumps(recipe))
    assert main(["sample", str(folder / "recipe.yaml"), f"run.dir={folder / 'scan'}"]) == 0
    return folder / "scan"


@pytest.fixture(scope="module")
def journal(scan):
    return analyze(scan, settings=FitSettings(style="journal", omega_window=(0.1, 14)), run_figures=False)


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e5))
def test_a_value_with_its_error_becomes_two_numbers(mean, error):
    header, row = csv.reader(io.StringIO(Table("", ["", "value"], [["a", with_error(mean, error)]]).csv()))
    assert header == ["", "value", "value error"]
    assert float(row[1]) == pytest.approx(mean, abs=0.06 * error) and float(row[2]) == pytest.approx(error, rel=0.06)


def test_text_stays_text():
    cells = [row[0] for row in csv.reader(io.StringIO(Table("", ["x"], [[text] for text in [*NASTY, "-1.5"]]).csv()))]
    assert cells[1:] == [f"'{text}" if text[0] in "=+@" else text for text in NASTY] + ["-1.5"]
    assert as_latex(NAME) == r"=La\$\_2\$ \& 50\% $\backslash$bye"
    assert as_latex("χ⁻¹ ü") == r"$\chi {}^{-} {}^{1}$ \"{u}"


@pytest.mark.thorough
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="it needs pdflatex")
def test_all_latex_compiles(scan, journal, tmp_path):
    write_tables(tmp_path, [Table(" ".join(NASTY), NASTY[:2], [[text, text] for text in NASTY])])
    files = [*tmp_path.glob("*.tex"), *scan.rglob("*.tex")]
    body = "\n".join(f"\\input{{{path}}}\\clearpage" for path in files)
    (tmp_path / "paper.ltx").write_text(f"\\documentclass{{article}}\\begin{{document}}\n{body}\n\\end{{document}}\n")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.ltx"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert len(files) > 30 and done.returncode == 0, done.stdout[-2000:]
    assert "Missing character" not in (tmp_path / "paper.log").read_text(errors="replace")


def test_tables_replace_only_their_own_files(tmp_path):
    write_tables(tmp_path, [Table("Old", ["x"], [["1"]])])
    (tmp_path / "mine.csv").write_text("1,2")
    write_tables(tmp_path, [Table("New χ", ["x"], [["1"]])] * 2)
    assert {path.stem for path in tmp_path.iterdir()} == {"mine", "new_chi", "new_chi_2"}
    with pytest.raises(SfmError, match="was not written by torch-sfm"):
        write_tables(tmp_path, [Table("Mine", ["x"], [["1"]])])


@pytest.mark.thorough
def test_the_report_of_a_scan_names_every_setting_and_what_to_cite(journal):
    rows = dict(csv.reader(io.StringIO((journal.folder / "tables/parameters_and_versions.csv").read_text())))
    assert rows["model.beta"] == "2.0; 3.0" and rows["sampler.action.name"] == "filtered" and "sampled with" in rows
    methods = journal.campaign.section.methods
    assert all(part in methods for part in (NAME, "β = 2 and 3", "arXiv:2204.14241", "version 0.", "density of 1.7"))
    assert "Methods, for your paper" in (journal.folder / "report.html").read_text()


@pytest.mark.thorough
def test_named_bands_keep_their_name_when_their_mu_is_tuned(scan, journal):
    assert all(run.model.bands["name"] == NAME for run in journal.runs)
    assert next(iter(journal.campaign.against_temperature)).startswith(NAME)
    for name in ("v1", "", "a\nb", 5, "x" * 41):
        with pytest.raises(SfmError, match=r"model\.bands\.name"):
            SpinFermionModel(L=4, beta=1, bands=journal.runs[0].model.bands | {"name": name})


def labels_of(figure):
    """Return the box of each text that is drawn, and the fewest labelled ticks on any axis."""
    renderer = FigureCanvasAgg(figure).get_renderer()
    figure.draw(renderer)
    texts, fewest = [], 99
    for axes in figure.axes:
        texts += [axes.title, axes.xaxis.label, axes.yaxis.label, *(axes.legend_.texts if axes.legend_ else [])]
        for axis, limits in ((axes.xaxis, axes.get_xlim()), (axes.yaxis, axes.get_ylim())):
            low, high = sorted(limits)
            ticks = [tick for tick in axis.get_major_ticks(len(axis.get_ticklocs())) if low <= tick.get_loc() <= high]
            texts += [label for tick in ticks for label in (tick.label1, tick.label2)]
            fewest = min(fewest, len(ticks) if axis.get_ticklocs().size else 99)
    return [
        (text, text.get_window_extent(renderer)) for text in texts if text.get_text() and text.get_visible()
    ], fewest


@pytest.mark.thorough
def test_journal_figures_fit_one_column_and_no_labels_collide(journal):
    exhibits = [*journal.campaign.section.exhibits, *journal.runs[1].exhibits()]
    assert len(exhibits) > 15
    for exhibit in exhibits:
        boxes, fewest_ticks = labels_of(exhibit.figure)
        frame = exhibit.figure.bbox.padded(1)
        assert exhibit.figure.get_figwidth() == 3.375 and fewest_ticks >= 2, exhibit.name
        assert [text for text, box in boxes if frame.count_contains(box.corners()) < 4] == [], exhibit.name
        touching = [
            (a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.padded(-1).overlaps(other.padded(-1))
        ]
        assert touching == [], exhibit.name
    assert b"/FontFile2" in exhibits[0].pdf and b"/Type3" not in exhibits[0].pdf
    assert Plot(2).figure.get_figwidth() > 9  # the style does not outlast the analysis


@pytest.mark.thorough
def test_a_pack_gives_the_numbers_of_its_folder(scan, journal, tmp_path, capsys):
    assert main(["pack", str(scan), str(tmp_path / "study.zip")]) == 0
    assert "2 runs, 80 samples" in capsys.readouterr().out
    content = (tmp_path / "study.zip").read_bytes()
    packed = analyze(tmp_path / "study.zip", settings=FitSettings(omega_window=(0.1, 14)), run_figures=False)
    assert packed.folder == tmp_path / "study_analysis" and packed.text == journal.text
    assert (packed.folder / "temperature.json").read_text() == (journal.folder / "temperature.json").read_text()
    assert pack(scan, tmp_path / "study.zip").read_bytes() == content
    with pytest.raises(SfmError, match="It holds 2 runs"):
        Run(tmp_path / "study.zip")
    one = pack(scan / "beta=2", tmp_path / "one.zip")
    assert json.dumps(Result(one).numbers, default=str) == json.dumps(Result(scan / "beta=2").numbers, default=str)
    assert np.array_equal(list(Run(one).fields()), list(Run(scan / "beta=2").fields())) and Run(one).sound_fields()
    assert not any(name.endswith((".ckpt", ".py")) for name in zipfile.ZipFile(one).namelist())


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = change({name: archive.read(name) for name in archive.namelist()})
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def with_index(members, **entries):
    return members | {"torch-sfm-pack.json": json.dumps(json.loads(members["torch-sfm-pack.json"]) | entries)}


DAMAGE = {
    "cut off": lambda path: path.write_bytes(path.read_bytes()[:-40]),
    "empty": lambda path: path.write_bytes(b""),
    "a flipped bit": lambda path: path.write_bytes(bytes(b ^ (i == 5000) for i, b in enumerate(path.read_bytes()))),
    "an edit": lambda path: rewritten(path, lambda each: each | {"run.json": each["run.json"].replace(b"2.5", b"2.6")}),
    "a lost bin": lambda path: rewritten(path, lambda each: {k: v for k, v in each.items() if "bin-0003" not in k}),
    "a path out of it": lambda path: rewritten(
        path, lambda each: with_index(each | {"../x": b""}, sha256={"../x": ""})
    ),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_pack_is_named(scan, tmp_path, damage):
    path = pack(scan / "beta=2", tmp_path / "one.zip")
    damage(path)
    with pytest.raises(DamagedFileError, match=r"one\.zip is damaged"):
        Run(path)


def test_a_pack_replaces_no_other_file_and_a_newer_one_is_refused(scan, tmp_path):
    (tmp_path / "notes.zip").write_text("mine")
    with pytest.raises(SfmError, match="is not a pack"):
        pack(scan, tmp_path / "notes.zip")
    path = pack(scan, tmp_path / "study.zip")
    rewritten(path, lambda members: with_index(members, format_version=99))
    with pytest.raises(SfmError, match="format version 99"):
        analyze(path)
