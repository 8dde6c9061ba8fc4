"""Checks on quotes, and CSV files as people save them."""

import jax
import numpy as np
import pandas as pd
import pytest

from jaxlevy import finance

TEXT = """spot,maturity,rate,strike,implied_vol
4250.5,0.25,0.03,4000,0.31
4250.5,0.25,0.03,4500,0.27
4250.5,1.5,-0.005,4250,0.255
"""
EUROPEAN = TEXT.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace(",", "  ").encode("utf-16-le"),
        TEXT.replace(",", " | ").upper().encode(),
        TEXT.replace("implied_vol", '"Implied Vol"').replace("0.31", "31%").encode(),
        TEXT.replace("4250.5", '"4,250.5"').encode(),
        ("Optionen für Juli\n\n" + EUROPEAN + ";;;;\n").encode("cp1252"),
        EUROPEAN.replace(";4000;", ";4.000;").encode(),
    ],
    ids=range(9),
)
def test_one_table_saved_in_many_ways(tmp_path, data):
    (path := tmp_path / "quotes.csv").write_bytes(data)
    quotes = finance.read_quotes(path)
    assert quotes.spot == 4250.5
    expected = [[4000, 4500, 4250], [0.25, 0.25, 1.5], [0.31, 0.27, 0.255], [0.03, 0.03, -0.005]]
    np.testing.assert_allclose(quotes[1:], [*expected, [0, 0, 0]], rtol=1e-15)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT.replace("0.27", ""), "implied_vol on line 3 of .* must be a number, got ''"),
        ("title\n" + TEXT.replace("0.27", "NaN"), "implied_vol on line 4 of .* got NaN"),
        (TEXT.replace("4250.5", "#N/A", 1), "spot on line 2 .* got .#N/A."),
        (TEXT.replace("0.31", "31"), "implied_vol on line 2 .* percent"),
        (TEXT.replace("4500", "4,500"), "more cells than headers on line 3"),
        (TEXT.replace("strike", "level"), "no column for strike"),
        (EUROPEAN.replace("0,27", "0.27"), "mixes decimal points and decimal commas"),
        (TEXT.splitlines()[0], "no quotes"),
        ("", "no column for strike"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_reported_with_its_line(tmp_path, text, message):
    (path := tmp_path / "quotes.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        finance.read_quotes(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(implied_vols=[0.2, np.nan, 0.2]), r"implied_vols\[1\] must be finite, got NaN"),
        (dict(implied_vols=pd.Series([0.2, 0.2, None], dtype="Float64")), r"implied_vols\[2\]"),
        (dict(implied_vols=[22, 20, 21]), r"implied_vols\[0\].*percent"),
        (dict(implied_vols=[4.2, 4.0, 4.1]), r"implied_vols\[0\].*percent"),
        (dict(implied_vols=[0.2, 0.2, 0]), r"implied_vols\[2\] must be positive"),
        (dict(implied_vols=[[0.2, 0.2, 0.2]]), "one entry a quote"),
        (dict(strikes=[90, 100]), r"lengths differ: strikes has shape \(2,\)"),
        (dict(strikes=[90, "n/a", 110]), r"strikes\[1\] must be a number, got 'n/a'"),
        (dict(strikes=[90, 0, 110]), r"strikes\[1\] must be positive, got 0"),
        (dict(strikes=[0.9, 1.0, 1.1]), r"strikes\[0\] must be in the units of the spot"),
        (dict(maturities=[1, 1, -1]), r"maturities\[2\] must be positive, got -1"),
        (dict(maturities=[30, 30, 365]), r"maturities\[2\] must be in years"),
        (dict(maturities=pd.to_timedelta([7, 7, 9], "D")), "times in years"),
        (dict(rates=3.5), "rates must be a fraction"),
        (dict(rates=[0.01, 0.02, 0.02]), r"rates\[1\] must be that of the other quotes"),
        (dict(spot=-100), "spot must be positive"),
        (dict(smoothness=-1), "smoothness must be"),
        (dict(weights=[1, -1, 1]), r"weights\[1\] must be finite and at least 0"),
        (dict(weights=[1, 1]), r"weights has shape \(2,\)"),
        (dict(weights=[0, 0, 0]), "weights are all 0"),
        (dict(rates=None), "fit_surface needs rates"),
        (dict(spot=finance.Chain(None)), "The Chain holds its own strikes"),
        (dict(key=0), "key must be a JAX random key"),
    ],
)
def test_fit_surface_names_the_bad_entry(change, message):
    quotes = dict(strikes=[90, 100, 110], maturities=[1, 1, 2], implied_vols=[0.22, 0.2, 0.21])
    arguments = dict(spot=100, **quotes, rates=0.02, key=jax.random.key(0)) | change
    with pytest.raises((ValueError, TypeError), match=message):
        finance.fit_surface(**arguments)
