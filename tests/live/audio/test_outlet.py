import numpy as np
import pytest

from echocancel.live.audio.outlet import Outlet

RATE, PERIOD = 8_000, 160


def relay(seconds, ppm, late=lambda time: False):
    """Send a ramp that tells the time. Returns the outlet, and how old each period's last sample was."""
    outlet, sent, ages = Outlet(RATE, 1, RATE, 1, reserve_seconds=0.01), 0, []
    out = np.zeros((PERIOD, 1), np.float32)
    for time in np.arange(1, seconds * RATE // PERIOD) * PERIOD / RATE:
        due = sent if late(time) else int(time * RATE * (1 + ppm / 1e6))
        outlet.push(np.float32(np.arange(sent, due) / RATE / (1 + ppm / 1e6) / seconds)[:, None])
        sent = due
        outlet.fill(out)
        ages.append(time - out[-1, 0] * seconds)
    return outlet, np.array(ages)


@pytest.mark.parametrize("ppm", [-500, 500])
def test_delay_stays_put_between_drifting_clocks(ppm):
    outlet, ages = relay(60, ppm)  # uncorrected, it would move by 30 ms
    assert outlet.dropouts == 0
    assert 0.005 < ages[10:].min() < ages[10:].max() < 0.02


def test_a_stall_is_counted_and_leaves_no_backlog():
    outlet, ages = relay(5, 0, late=lambda time: 2 < time < 2.5)
    assert outlet.dropouts == 1
    assert ages[-1] < 0.025


def test_the_reserve_grows_to_absorb_jitter_and_shrinks_after_it():
    outlet, ages = relay(100, 0, late=lambda time: time < 10 and time % 0.5 < 0.05)
    assert 0 < outlet.dropouts < 15  # of 20 hiccups
    assert ages[-1] < ages[10 * RATE // PERIOD] / 2
