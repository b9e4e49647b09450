import sys

import pytest
from matplotlib.image import imread

from tools.measure import paper_figures

pytestmark = pytest.mark.slow


def test_draws_three_figures_and_finds_the_block_sparse_filters_fastest(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["paper_figures", "--out", str(tmp_path), "--trials", "1"])
    paper_figures.main()
    assert all(imread(tmp_path / f"paper-figure-{number}.png").std() > 0.05 for number in (1, 2, 3))
    rows = [line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()]
    samples = {row[0]: int(row[1]) for row in rows if len(row) == 4 and row[1].isdigit()}
    assert max(samples["BS-PAPA"], samples["BS-MPAPA"]) < min(
        samples["PAPA"], samples["MPAPA"], samples["APA"]
    )
