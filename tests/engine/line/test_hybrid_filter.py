import numpy as np
import pytest

from echocancel import EchoCanceller
from tests.signals import noise

RATE = 8000


def test_the_estimates_made_ahead_are_those_of_the_weights_in_use():
    """The far end pauses for an odd number of samples, so that trials end between two that are paired."""
    rng, canceller = np.random.default_rng(0), EchoCanceller(RATE, profile="line", tail_ms=16)
    far = np.float32(
        np.r_[noise(rng, 1500, -20), np.zeros(501), noise(rng, 1500, -80), noise(rng, 1500, -20)]
    )
    mic, f, ahead = 0.3 * np.roll(far, 9), canceller._mics.paths[0].stages.filter, 0
    for n in range(len(far)):
        canceller.process(far[n : n + 1], mic[n : n + 1])
        if f.now["is_ahead"].item() and n > len(f.main):
            past, ahead = np.r_[0, far[n : n - len(f.main) + 1 : -1]], ahead + 1
            expected = [weights @ past for weights in (f.main, f.candidate, f.shadow.weights)]
            assert f.estimates[3:] == pytest.approx(expected, abs=1e-5 * float(abs(past).max()) + 1e-15)
    assert ahead > 2000 and f.main.any()
