"""What goes on around the compiled loop: a history that grows, and a state that has to be replaced."""

import numpy as np
import pytest

from echocancel import EchoCanceller
from tests.signals import echo, noise, removed, speech

RATE = 8000


def test_the_history_grows_for_a_long_delay_at_the_same_sample_whatever_the_chunks():
    rng = np.random.default_rng(0)
    far = speech(rng, 7, RATE)
    mic = echo(rng, far, RATE, delay_ms=1350) + noise(rng, len(far), -75)
    grown, whole = (EchoCanceller(RATE, suppression="off") for _ in range(2))
    before = grown._mics.paths[0].stages.framing.history.capacity
    out = np.concatenate([*map(grown.process, np.array_split(far, 37), np.array_split(mic, 37))])
    assert grown._mics.paths[0].stages.framing.history.capacity > before
    assert np.array_equal(out, whole.process(far, mic))
    assert removed(mic, out, 5, 7, RATE) > 20


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e30])
@pytest.mark.parametrize(
    ("profile", "weights"),
    [
        ("room", lambda state: state.subtractor.filters.main.weights),
        ("line", lambda state: state.filter.main),
    ],
)
def test_a_state_that_stops_being_finite_is_learned_afresh(profile, weights, value, caplog):
    rng = np.random.default_rng(1)
    far = noise(rng, 5 * RATE, -26)
    mic, canceller = (
        echo(rng, far, RATE, 10, rt60=0.01),
        EchoCanceller(RATE, profile=profile, keep_background=False),
    )
    canceller.process(far, mic)
    weights(canceller._mics.paths[0].stages)[...] = value
    out = canceller.process(far, mic)
    assert np.isfinite(out).all()
    assert removed(mic, out, 4, 5, RATE) > 25
    assert "afresh" in caplog.text
