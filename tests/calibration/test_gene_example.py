"""`calibrate` fits rates of jumps by their score."""

import runpy
from pathlib import Path

import pytest


@pytest.mark.optimised
def test_the_gene_example_recovers_its_rates(tmp_path):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "gene.py"))
    assert example["main"](tmp_path / "gene.png") == pytest.approx(example["TRUTH"], rel=0.1)
    assert (tmp_path / "gene.png").exists()
