"""The density and the tails of a Lévy process, from its cumulant.

With `M(s) = E exp(s Z_t)`, and along any upward path that crosses the real axis where `M` exists,

    density(x) = integral of M(s) exp(-s x) ds / (2 pi i),
    P(Z_t > x) = integral of M(s) exp(-s x) ds / (2 pi i s), if it crosses to the right of 0.

To the left of 0, the second integral is `-P(Z_t < x)`. The halves above and below the axis are
conjugate, so each is the imaginary part of the upper half, over `pi`.

The files follow the order of the work:

1. `spectrum` reads the law's centre, width and highest frequency from `M` on its two axes.
2. `contours` leads a path through each point's saddle, and lets similar points share one.
3. `inversion` adds up the trapezoid rule along them, and estimates its error.

`density` makes a likelihood and residuals of that. `families` has all that depends on the family.
"""
