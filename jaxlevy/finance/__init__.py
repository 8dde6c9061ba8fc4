"""Option prices under a local Lévy model, and its fit to a surface of implied volatilities."""

from .black import black_scholes, implied_vol
from .chain import Chain, read_chain
from .curve import Curve
from .fourier import fourier_price
from .model import LocalLevy
from .payoffs import Asian, Barrier, Digital, European, Lookback
from .pricing import Greeks, greeks, price
from .quotes import Quotes
from .reader import read_quotes
from .smiles import Smiles
from .surface import SurfaceFit, fit_surface

__all__ = [
    "Asian",
    "Barrier",
    "Chain",
    "Curve",
    "Digital",
    "European",
    "Greeks",
    "LocalLevy",
    "Lookback",
    "Quotes",
    "Smiles",
    "SurfaceFit",
    "black_scholes",
    "fit_surface",
    "fourier_price",
    "greeks",
    "implied_vol",
    "price",
    "read_chain",
    "read_quotes",
]
