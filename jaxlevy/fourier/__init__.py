"""The density and the tails of a Lévy process, by Fourier inversion of its exponent."""
