import numpy as np
import pytest

from echocancel.agents._pairing.mic_clock import MicClock

PACKET = 0.02
NO_AUDIO = np.zeros(0)


def counted(arrivals, lengths=None):
    """Return the clock, and the seconds that it took to be lost."""
    clock, lengths = MicClock(), np.full(len(arrivals), PACKET) if lengths is None else lengths
    packets = [clock.place(NO_AUDIO, *each) for each in zip(lengths.tolist(), arrivals.tolist(), strict=True)]
    return clock, round(packets[-1].end - lengths.sum(), 6)


def steady(count, jitter=0.006):
    return PACKET * np.arange(1, count + 1) + np.random.default_rng(0).uniform(0, jitter, count)


def test_every_lone_loss_is_counted():
    arrivals = np.delete(steady(1000), np.arange(50, 950, 30))
    assert counted(arrivals)[1] == pytest.approx(30 * PACKET)


def test_a_loss_among_packets_of_many_sizes_is_measured():
    lengths = np.random.default_rng(0).uniform(0.01, 0.04, 200)
    arrivals = np.cumsum(lengths)
    arrivals[100:] += 0.333
    assert counted(arrivals, lengths)[1] == pytest.approx(0.333)


def test_jitter_moves_nothing():
    arrivals = np.maximum.accumulate(steady(3000, jitter=0.03))
    clock, lost = counted(arrivals)
    assert lost == 0
    assert 0 <= clock.origin < 0.004


def test_packets_in_batches_are_not_lost():
    assert counted(np.ceil(steady(500, jitter=0) / 0.25) * 0.25)[1] == 0


@pytest.mark.parametrize(
    "backlog",
    [
        pytest.param(0.01 * np.arange(100), id="at twice the pace"),
        pytest.param(np.r_[0, np.full(99, 0.3)], id="one packet and then a second stall"),
        pytest.param(0.1 * np.floor(np.log2(np.arange(1, 101))), id="twice as many in each round trip"),
    ],
)
def test_a_stall_that_clears_slowly_is_not_a_loss(backlog):
    arrivals = steady(400)
    arrivals[100:200] = np.maximum(arrivals[100:200], arrivals[100] + 0.4 + backlog)
    assert counted(np.maximum.accumulate(arrivals))[1] == 0


@pytest.mark.parametrize("ppm", [-5000, 5000])
def test_drift_is_followed_and_is_not_a_loss(ppm):
    clock, lost = counted(steady(3000) * (1 + ppm / 1e6))
    assert lost == 0
    assert clock.origin == pytest.approx(60 * ppm / 1e6, abs=0.012)


@pytest.mark.parametrize("pace", [1.2, 2, 1000])
@pytest.mark.parametrize("seconds", [2.5, 20])
def test_a_long_stall_never_moves_the_tie(seconds, pace):
    on_time, clock = steady(7000), MicClock()
    arrivals = np.where(on_time > 2, np.maximum(on_time, 2 + seconds + (on_time - 2) / pace), on_time)
    for arrival in arrivals.tolist():
        clock.place(NO_AUDIO, PACKET, arrival)
        assert clock.origin < 0.007
    assert clock.lost_seconds == 0


def test_a_network_that_stays_slower_and_sends_in_batches_is_followed():
    arrivals = steady(1000, jitter=0)
    arrivals[100:] = 1 + np.ceil(arrivals[100:] / 0.2 - 1e-6) * 0.2
    clock, lost = counted(arrivals)
    assert clock.origin + lost == pytest.approx(1, abs=0.03)
