import pytest

from torch_sfm.cli import main


@pytest.mark.parametrize("studies", [["compare"], ["all"]])
@pytest.mark.slow
def test_the_quick_benchmark_prints_and_keeps_its_tables(tmp_path, capsys, studies):
    assert main(["benchmark", *studies, "--quick", "--threads", "1", "--dir", str(tmp_path)]) == 0
    table = (tmp_path / "quick/compare.md").read_text()
    assert table in capsys.readouterr().out and "seconds per effective sample" in table and "nan" not in table
