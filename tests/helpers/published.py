"""Option prices that others have published, each with its source.

The price is `spot * exp((rate - dividend - log E exp(Z_1)) t + Z_t)`, discounted at `rate`. `error`
covers the rounding of the printed figure and the source's own error.
"""

from typing import NamedTuple

import jaxlevy as jl
from jaxlevy import finance


class Price(NamedTuple):
    value: float
    error: float
    # The measure's family and parameters, and the Brownian volatility.
    driver: tuple
    # The spot, the rate and the dividend yield.
    market: tuple
    # "call", "put", "asian" (a call), "asian with spot" or "lookback" (a floating put); the strike,
    # the maturity, and the number of equally spaced dates.
    contract: tuple

    def model(self):
        family, parameters, volatility = self.driver
        driver = jl.LevyProcess(family(*parameters), volatility=volatility)
        spot, rate, dividend = self.market
        return finance.LocalLevy(spot, 1.0, driver, rates=rate, dividends=dividend)


# fmt: off
BY_SOURCE = {
    "QuantLib's test jumpdiffusion.cpp (Haug 1998 p.9, with QuantLib's corrections)": [
        Price(20.67, 0.01, market=(100.0, 0.08, 0.0),
              driver=(jl.Merton, (1.0, -0.0078125, 0.125), 0.21650635094610965),
              contract=("call", 80.0, 0.1, 1)),
        Price(2.7, 0.01, market=(100.0, 0.08, 0.0),
              driver=(jl.Merton, (1.0, -0.0234375, 0.21650635094610965), 0.125),
              contract=("call", 100.0, 0.1, 1)),
        Price(2.15, 0.01, market=(100.0, 0.08, 0.0),
              driver=(jl.Merton, (1.0, -0.015625, 0.1767766952966369), 0.1767766952966369),
              contract=("call", 120.0, 0.5, 1)),
    ],
    "Surkov 2009 table C.1, as quoted in eliazonta/Option-Pricing-CUDA": [
        Price(4.391243, 5e-06, market=(100, 0.05, 0),
              driver=(jl.Merton, (0.1, -0.9, 0.45), 0.15),
              contract=("call", 100, 0.25, 1)),
    ],
    "jkirkby3/fypy tests/pricing/fourier/Test_Proj_European.py": [
        Price(11.92430307601936, 1e-09, market=(100, 0.05, 0.01),
              driver=(jl.Kou, (3, 0.2, 25, 10), 0.15),
              contract=("call", 100, 1, 1)),
        Price(9.63000693130414, 1e-09, market=(100, 0.05, 0.01),
              driver=(jl.NIG, (15, -5, 0.5), 0),
              contract=("call", 100, 1, 1)),
    ],
    "Kou 2002, footnote 9, quoted second-hand": [
        Price(9.14732, 1e-05, market=(100, 0.05, 0),
              driver=(jl.Kou, (1, 0.4, 10, 5), 0.16),
              contract=("call", 98, 0.5, 1)),
    ],
    "Surkov 2009 table 6.2, as quoted in eliazonta/Option-Pricing-CUDA": [
        Price(7.27993383, 1e-08, market=(100, 0, 0),
              driver=(jl.Kou, (0.2, 0.5, 3, 2), 0.2),
              contract=("call", 110, 1, 1)),
    ],
    "QuantLib's test variancegamma.cpp": [
        Price(687.2032, 0.0001, market=(6000, 0.05, 0),
              driver=(jl.VarianceGamma, (0.2, 0.05, -0.5), 0),
              contract=("call", 6000, 1, 1)),
        Price(228.4057, 0.0002, market=(6000, 0.05, 0.02),
              driver=(jl.VarianceGamma, (0.15, 0.01, -0.5), 0),
              contract=("call", 6550, 1, 1)),
    ],
    "Fang and Oosterlee 2008 (COS) table 7": [
        Price(10.993703187, 1e-09, market=(100, 0.1, 0),
              driver=(jl.VarianceGamma, (0.12, 0.2, -0.14), 0),
              contract=("call", 90, 0.1, 1)),
    ],
    "Surkov 2009 table C.3, as quoted in eliazonta/Option-Pricing-CUDA": [
        Price(7.4963967, 2e-08, market=(100, 0.0549, 0.011),
              driver=(jl.VarianceGamma, (0.19071, 0.49083, -0.28113), 0),
              contract=("call", 100, 0.46575, 1)),
    ],
    "Wang, Wan, Forsyth 2007, as quoted in eliazonta/Option-Pricing-CUDA": [
        Price(0.61337338, 3e-05, market=(90, 0, 0),
              driver=(jl.VarianceGamma, (0.1212990046, 0.1686027887, -0.1435973721), 0),
              contract=("call", 98, 0.5, 1)),
    ],
    "Fang and Oosterlee 2008 (COS) table 8": [
        Price(19.812948843, 1e-09, market=(100, 0.1, 0),
              driver=(jl.CGMY, (1, 5, 5, 0.5), 0),
              contract=("call", 100, 1, 1)),
    ],
    "Fang and Oosterlee 2008 (COS) table 9": [
        Price(49.790905469, 1e-09, market=(100, 0.1, 0),
              driver=(jl.CGMY, (1, 5, 5, 1.5), 0),
              contract=("call", 100, 1, 1)),
    ],
    "Fang and Oosterlee 2008 (COS) table 10": [
        Price(99.99990551, 1e-09, market=(100, 0.1, 0),
              driver=(jl.CGMY, (1, 5, 5, 1.98), 0),
              contract=("call", 100, 1, 1)),
    ],
    "Surkov 2009 table C.4, as quoted in eliazonta/Option-Pricing-CUDA": [
        Price(4.38984331, 1e-08, market=(10, 0.1, 0),
              driver=(jl.CGMY, (1, 8.8, 9.2, 1.8), 0),
              contract=("put", 10, 0.25, 1)),
    ],
    "Poirot and Tankov, Monte Carlo option pricing for tempered stable (CGMY) processes table 1": [
        Price(6.3711, 0.0001, market=(100, 0.04, 0),
              driver=(jl.CGMY, (0.5, 2, 3.5, 0.5), 0),
              contract=("put", 100, 0.25, 1)),
    ],
    "Fusai and Meucci, Pricing discretely monitored Asian options under Levy processes table 7 "
    "(finest quadrature)": [
        Price(5.01127, 3e-05, market=(100, 0.0367, 0),
              driver=(jl.Merton, (0.174814, -0.390078, 0.338796), 0.126349),
              contract=("asian with spot", 100, 1, 12)),
    ],
    "Fusai and Meucci, Pricing discretely monitored Asian options under Levy processes table 6 "
    "(finest quadrature)": [
        Price(5.01712, 8e-05, market=(100, 0.0367, 0),
              driver=(jl.Kou, (0.330966, 0.20761, 9.65997, 3.13868), 0.120381),
              contract=("asian with spot", 100, 1, 12)),
    ],
    "Fusai and Meucci, Pricing discretely monitored Asian options under Levy processes table 4 "
    "(finest quadrature)": [
        Price(5.0606, 1e-05, market=(100, 0.0367, 0),
              driver=(jl.NIG, (6.1882, -3.8941, 0.1622), 0),
              contract=("asian with spot", 100, 1, 12)),
    ],
    "Fusai and Meucci, Pricing discretely monitored Asian options under Levy processes table 5 "
    "(finest quadrature)": [
        Price(5.03492, 0.0001, market=(100, 0.0367, 0),
              driver=(jl.CGMY, (0.0244, 0.0765, 7.5515, 1.2945), 0),
              contract=("asian with spot", 100, 1, 12)),
    ],
    "Chen, Feng, Lin, Simulating Levy processes from their characteristic functions and "
    "financial applications (version 7/30/2011) sec. 6.3": [
        Price(4.00703627, 2e-08, market=(100, 0.05, 0.02),
              driver=(jl.CGMY, (4, 50, 60, 0.7), 0),
              contract=("asian", 100, 0.5, 6)),
        Price(3.65349339, 1e-08, market=(100, 0.05, 0.02),
              driver=(jl.CGMY, (4, 50, 60, 0.7), 0),
              contract=("asian", 100, 0.5, 26)),
    ],
    "Cerny and Kyriakou, as quoted in Marazzina 2012 table 3": [
        Price(7.3474, 0.0001, market=(100, 0.04, 0),
              driver=(jl.CGMY, (0.6509, 5.853, 18.27, 0.8), 0),
              contract=("asian with spot", 100, 1, 50)),
    ],
    "Chen, Feng, Lin, Simulating Levy processes from their characteristic functions and "
    "financial applications (version 7/30/2011) sec. 6.1": [
        Price(10.18611401, 1e-08, market=(100, 0.05, 0.02),
              driver=(jl.NIG, (15, -5, 0.5), 0),
              contract=("lookback", None, 1, 8)),
    ],
    "Feng and Linetsky 2009, as quoted in Dia, Premia 14 note, table 5.3": [
        Price(12.2224, 0.0001, market=(100, 0.05, 0.02),
              driver=(jl.NIG, (15, -5, 0.5), 0),
              contract=("lookback", None, 1, 252)),
    ],
}
# fmt: on
PRICES = [price for prices in BY_SOURCE.values() for price in prices]
