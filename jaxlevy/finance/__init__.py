"""Option prices under a local Lévy model, and its fit to a surface of implied volatilities."""

from .black import black_scholes, implied_vol
from .curve import Curve
from .data.chain import Chain, read_chain
from .data.quotes import Quotes
from .data.reader import read_quotes
from .fit.surface import SurfaceFit, fit_surface
from .models.local_levy import LocalLevy
from .models.smiles import Smiles
from .pricing.fourier import fourier_price
from .pricing.monte_carlo import Greeks, greeks, price
from .pricing.payoffs import Asian, Barrier, Digital, European, Lookback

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
