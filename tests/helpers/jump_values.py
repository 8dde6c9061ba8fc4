"""Values for jump-diffusions, each with its parameters.

A published value has its source in the comment above it. The others were computed by a language
model, each by two methods.
"""

# fmt: off
VALUES = {
    # PyFENG's heston_benchmark.xlsx, after Andersen (2008) case I
    "heston-andersen-I-K100": (13.08467014, dict(
        S0=100.0, K=100, T=10, r=0.0, q=0.0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9)),
    # PyFENG's heston_benchmark.xlsx, after Andersen (2008) case I
    "heston-andersen-I-K140": (0.29577444, dict(
        S0=100.0, K=140, T=10, r=0.0, q=0.0, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9)),
    # PyFENG's heston_benchmark.xlsx, after Andersen (2008) case II
    "heston-andersen-II-K100": (16.649, dict(
        S0=100.0, K=100, T=15, r=0.0, q=0.0, v0=0.04, kappa=0.3, theta=0.04, xi=0.9, rho=-0.5)),
    # PyFENG's heston_benchmark.xlsx, after Broadie and Kaya (2006) table 1
    "heston-broadie-kaya-1": (6.80611331, dict(
        S0=100.0, K=100, T=1, r=0.0319, q=0.0, v0=0.010201, kappa=6.21, theta=0.019, xi=0.61,
        rho=-0.7)),
    # QuantLib test-suite/hestonmodel.cpp testAlanLewisReferencePrices
    "heston-lewis-K100": (16.070154917028834, dict(
        S0=100.0, K=100, T=1, r=0.01, q=0.02, v0=0.04, kappa=4, theta=0.25, xi=1, rho=-0.5)),
    # xmlongan/ajd.sim.bk R/price_SVJ.R, after Broadie and Kaya (2006)
    "bates-broadie-kaya": (20.1642, dict(
        S0=100.0, K=100, T=5, r=0.0319, q=0.0, v0=0.008836, kappa=3.99, theta=0.014, xi=0.27,
        rho=-0.79, lam=0.11, mu_bar=-0.12, sigma_J=0.15)),
    # xmlongan/ajd.sim.bk R/price_SVCJ.R, after Broadie and Kaya (2006)
    "svcj-broadie-kaya": (6.8619, dict(
        S0=100.0, K=100, T=1, r=0.0319, q=0.0, v0=0.007569, kappa=3.46, theta=0.008, xi=0.14,
        rho=-0.82, lam=0.47, mu_bar=-0.1, sigma_J=0.0001, mu_v=0.05, rho_J=-0.38)),
    # darrenjw/dsmts dsmts-003-01-mean.csv
    "dimerisation-mean": (35.728851, dict(
        D0=0, k1=0.001, k2=0.01, T=50)),
    # irudnyts/ruin tests/testthat/test-CramerLundberg.R, citing Thorin and Wikstad (1973)
    "ruin-u0-c1.1-T100": (0.88997, dict(
        u=0, c=1.1, lam=1, m=1, T=100)),
    # irudnyts/ruin tests/testthat/test-CramerLundberg.R, citing Thorin and Wikstad (1973)
    "ruin-u100-c1.0-T1000": (0.02749, dict(
        u=100, c=1.0, lam=1, m=1, T=1000)),

    # Computed.
    "affine-intensity-in-variance": (10.9915743, dict(
        S0=100.0, K=100, T=1, r=0.03, q=0.0, v0=0.04, kappa=3, theta=0.04, xi=0.3, rho=-0.6,
        lam1=25.0, mu_bar=-0.1, sigma_J=0.1)),
    "bns-gamma-ou-schoutens": (558.10649, dict(
        S0=2461.44, K=2461.44, T=3, r=0.03, q=0, v0=0.0145, lam=0.5783, a=1.4338, b=11.6641,
        rho=-1.2606)),
    "ou-gamma-driver-laplace": (0.3611033227, dict(
        x0=0.5, lam=2.0, c=3.0, b=4.0, T=1.0, u=3.0)),
    "ou-tempered-stable-0.8-laplace": (0.0927075551, dict(
        x0=0.5, lam=2.0, c=0.5, b=4.0, alpha=0.8, T=1.0, u=3.0)),
    "hawkes-mean": (14.492509992, dict(
        mu=1.0, alpha=1.5, beta=2.0, T=5)),
    "hawkes-variance": (116.8797722, dict(
        mu=1.0, alpha=1.5, beta=2.0, T=5)),
    "hawkes-mean-gradient": (16.7609299, dict(
        mu=1.0, alpha=1.5, beta=2.0, T=5)),
    "jdcev-survival": (0.77667467, dict(
        S0=50.0, a=10.0, beta=-1, r=0.05, b=0.02, c=1.0, T=5.0)),
    "jdcev-call": (20.2911, dict(
        S0=50.0, a=10.0, beta=-1, r=0.05, b=0.02, c=1.0, T=5.0, K=50.0)),
    "stable-exit-alpha0.5": (1.1283791671, dict(
        alpha=0.5, x0=0.0, c=0.19947114020071635)),
    "stable-exit-alpha1.5": (0.6062611623, dict(
        alpha=1.5, x0=0.5, c=0.2992067103010745)),
    "kou-first-passage-mu0.1": (0.25584, dict(
        mu=0.1, sigma=0.2, lam=3, p=0.5, eta_up=50, eta_down=33.333333333333336, b=0.3, T=1)),
    "kou-lookback-put": (17.00877, dict(
        S0=100, r=0.05, q=0, T=1, sigma=0.2, lam=3, p=0.3, eta_up=50, eta_down=25, M0=110)),
    "vg-lookback-call": (9.39805, dict(
        S0=100, r=0.0548, q=0, T=0.40504, sigma=0.1927, theta=-0.2859, nu=0.2505)),
    "nig-down-and-out-call": (8.816, dict(
        S0=100, r=0.05, q=0.01, T=1, alpha=15, beta=-5, delta=0.5, K=100, H=90)),
    "cgmy-down-and-out-call": (12.5221, dict(
        S0=100, r=0.05, q=0.01, T=1, C=1, G=5, M=5, Y=0.5, K=100, H=90)),
    "cgmy-first-passage": (0.67769, dict(
        S0=100, r=0.05, q=0.01, T=1, C=1, G=5, M=5, Y=0.5, H=90)),
}
# fmt: on
