"""The chart and the README show the figures that the benchmark wrote, and no others."""

import re

from benchmarks import chart, report

from .support import ROOT

PAGE = ROOT / "docs" / "performance.md"


def against_peers():
    return [bar for bar in report.bars_of(PAGE) if bar.against.startswith(chart.PEERS)]


def test_the_chart_is_drawn_from_the_table():
    assert PAGE.with_suffix(".svg").read_text() == chart.draw(report.bars_of(PAGE))


def test_the_readme_repeats_figures_of_the_table_and_its_largest_loss():
    section = (ROOT / "README.md").read_text().partition("## Speed")[2].partition("\n## ")[0]
    shown = set(re.findall(r"\d+\.\d\d", section))
    ratios = [bar.ratio for bar in against_peers()]
    assert f"{max(ratios):.2f}" in shown
    assert shown <= {f"{ratio:.2f}" for ratio in ratios}
