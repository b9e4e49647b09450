import numpy as np
import pytest

from echocancel.live.audio.player import Player
from tests.signals import ratio_db

RATE, PERIOD = 48_000, 480


def tone(rate, frames):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(frames) / rate)[:, None]


def turn(player, now):
    """One turn of the loop, and one callback."""
    out = np.ones((PERIOD, 2), np.float32)
    player.top_up(now)
    player.fill(out)
    return out


def drain(player):
    blocks = []
    while player.queued_seconds:
        blocks.append(turn(player, 1.0))
    return np.concatenate(blocks)


def test_chunks_that_arrive_at_the_pace_of_speech_join_without_a_click():
    rng, player, source = np.random.default_rng(0), Player(RATE, 1, 2), tone(22_050, 22_050)
    cuts = [0, *np.cumsum(rng.integers(1, 500, 80))]
    chunks = [
        (cut / 22_050 + rng.uniform(0, 0.03), part)
        for cut, part in zip(cuts, np.split(source, cuts[1:]), strict=True)
    ]
    blocks = []
    for now in np.arange(0, 1.5, 0.01):
        while chunks and chunks[0][0] <= now:
            player.add(chunks.pop(0)[1], 22_050, now)
        blocks.append(turn(player, now))
    out = np.concatenate([block for block in blocks if block.any()])[: RATE - 200]
    ideal = tone(RATE, len(out))
    assert ratio_db(ideal[200:], (out - ideal)[200:]) > 60
    assert player.queued_seconds == player.dropouts == 0


def test_rates_and_formats_may_change_between_chunks():
    player = Player(RATE, 1, 2)
    player.add(np.full((800, 1), 8192, np.int16), 8_000, 0)
    player.add(np.full((2400, 2), -0.5), 24_000, 0)
    assert player.queued_seconds == pytest.approx(0.2)
    out = drain(player)
    assert out[[2400, 7200], 0] == pytest.approx([0.25, -0.5], abs=1e-3)
    assert len(out) == pytest.approx(0.2 * RATE, abs=PERIOD)


def test_stop_fades_out_within_one_period_and_spares_what_follows():
    player = Player(RATE, 1, 2)
    player.add(np.full((10 * RATE, 1), 0.5), RATE, 0)
    for _ in range(20):
        turn(player, 1.0)
    assert player.stop() == pytest.approx(9.8, abs=1e-3)
    assert player.queued_seconds == 0
    player.add(np.full((PERIOD, 1), -0.25), RATE, 0)
    fade = turn(player, 1.0)[:, 0]
    assert fade[0] == 0.5 and not fade[PERIOD // 2 :].any() and np.abs(np.diff(fade)).max() < 0.01
    assert np.trim_zeros(drain(player)[:, 0]).tolist() == [-0.25] * PERIOD


@pytest.mark.parametrize("period", [64, PERIOD])
def test_a_pause_fades_out_and_in_and_loses_nothing(period):
    player, blocks = Player(RATE, 1, 1), np.ones((RATE // period, period, 1), np.float32)
    player.add(np.linspace(0.4, 0.5, RATE // 2)[:, None], RATE, 0)
    for index, block in enumerate(blocks):
        player.paused = 5 <= index < 25
        player.top_up(1.0)
        player.fill(block)
    sounding = np.flatnonzero(blocks)
    assert not blocks[6:25].any() and len(sounding) == pytest.approx(RATE // 2, abs=2)
    assert np.abs(np.diff(blocks.ravel()[: sounding[-1]])).max() < 0.01
    assert player.dropouts == 0


def test_a_stop_during_a_pause_makes_no_sound():
    player = Player(RATE, 1, 2)
    player.add(np.full((RATE, 1), 0.5), RATE, 0)
    turn(player, 1.0)
    player.paused = True
    turn(player, 1.0)
    assert player.stop() == pytest.approx(0.985, abs=1e-3)
    player.paused = False
    assert not turn(player, 1.0).any() and not turn(player, 1.0).any()


def test_bad_samples_never_reach_the_loudspeaker():
    player = Player(RATE, 1, 2)
    player.add(np.array([[np.nan], [np.inf], [1e300], [0.5]]), RATE, 0)
    assert drain(player)[:4, 0].tolist() == [0, 0, 1, 0.5]


def test_a_gap_is_counted_when_the_loop_falls_behind():
    player = Player(RATE, 1, 2)
    player.add(tone(RATE, 10 * RATE), RATE, 0)
    out = turn(player, 1.0)
    for _ in range(100):
        player.fill(out)
    assert player.dropouts == 1
