"""Assertions whose tolerances come from standard errors."""

import numpy as np


def assert_mean(samples, expected, *, sigmas=4.5, slack=0.0):
    """The mean over the first axis is `expected`, within `sigmas` standard errors plus `slack`."""
    samples = np.asarray(samples)
    samples = samples.astype(complex if np.iscomplexobj(samples) else float)
    mean, stderr = samples.mean(0), samples.std(0, ddof=1) / np.sqrt(len(samples))
    assert np.all(np.abs(mean - expected) <= sigmas * stderr + slack), (
        f"mean {mean}, expected {expected}, standard error {stderr}"
    )


def assert_characteristic(samples, frequencies, expected, **tolerances):
    phases = np.asarray(samples, float).reshape(-1, 1) * np.asarray(frequencies, float)
    assert_mean(np.exp(1j * phases), np.asarray(expected), **tolerances)
