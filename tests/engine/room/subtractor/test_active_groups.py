import numpy as np
import soxr

from echocancel import EchoCanceller
from tests.engine.room.calls import clock, over_seeds, run
from tests.signals import echo, ratio_db, removed, speech


def test_the_filter_grows_into_the_tail_of_a_loudspeaker_that_joins_late():
    """The first channel already has taps at these delays, so no search asks for more."""

    def removed_db(rng):
        left = speech(rng, 10)
        right = speech(rng, 10) * (clock(left) > 4)
        return removed(*run(np.c_[left, right], echo(rng, left) + echo(rng, right)), 8, 10)

    assert over_seeds(2, removed_db).mean() > 21


def test_the_filters_rest_above_the_band_of_a_far_end_that_was_resampled():
    rng, canceller = np.random.default_rng(0), EchoCanceller(48000)
    far = soxr.resample(speech(rng, 4), 16000, 48000)
    mic = echo(rng, far, 48000)
    filters, out, idle = canceller._mics.paths[0].stages.subtractor.filters, [], []
    for ends in zip(far.reshape(-1, 480), mic.reshape(-1, 480), strict=True):
        out.append(canceller.process(*ends))
        idle.append(~filters.main.echo[15:].any(axis=(1, 2)))  # from 12 kHz up
    assert np.mean(idle) > 0.8
    assert ratio_db(mic[-48000:], np.concatenate(out)[-48000:]) > 40
