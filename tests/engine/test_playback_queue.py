"""`playback` and `capture` as a server uses them: bytes, other rates, pauses, and lost packets."""

import numpy as np
import pytest
import soxr

from echocancel import EchoCanceller
from tests.signals import echo, noise, removed, speech, streamed

RATE = 16000


@pytest.fixture(scope="module")
def call():
    rng = np.random.default_rng(1)
    far = speech(rng, 12)
    return far, echo(rng, far, delay_ms=120) + noise(rng, len(far), -75)


def pcm(audio):
    return np.rint(audio * 32767).astype(np.int16)


def captured(canceller, mic, size=320):
    return np.concatenate([canceller.capture(mic[at : at + size]) for at in range(0, len(mic), size)])


@pytest.mark.parametrize("kind", [bytes, bytearray, memoryview])
def test_bytes_are_16_bit_pcm_and_come_back_as_bytes(call, kind):
    far, mic = (pcm(end[:RATE]) for end in call)
    canceller = EchoCanceller(RATE)
    canceller.playback(kind(far.tobytes()))
    out = canceller.capture(kind(mic.tobytes()))
    assert type(out) is bytes
    assert out == EchoCanceller(RATE).process(far, mic).tobytes()
    assert streamed(kind(far.tobytes()), kind(mic.tobytes()), RATE) == streamed(far, mic, RATE).tobytes()


@pytest.mark.parametrize("rate", [22050, 24000, 48000])
def test_playback_at_another_rate_joins_pieces_of_any_size(call, rate):
    far, mic = soxr.resample(call[0][: 6 * RATE], RATE, rate), call[1][: 6 * RATE]
    whole, pieced = (EchoCanceller(RATE, suppression="off") for _ in range(2))
    whole.playback(far, rate)
    for piece in np.split(far, np.sort(np.random.default_rng(0).integers(0, len(far), 200))):
        pieced.playback(piece, rate)
    assert pieced.queued_seconds == pytest.approx(6, abs=1e-3)
    out = captured(pieced, mic)
    assert out == pytest.approx(captured(whole, mic), abs=1e-5)
    assert removed(mic, out, 4, 6) > 22


def test_a_pause_keeps_the_queue_and_plays_silence(call):
    far, mic = (end[: 3 * RATE] for end in call)
    canceller, parts = EchoCanceller(RATE), np.split(mic, 3)
    canceller.playback(far[: 2 * RATE])
    out = [canceller.capture(parts[0])]
    canceller.pause_playback()
    out.append(canceller.capture(parts[1]))
    assert (canceller.queued_seconds, canceller.stats.far_underruns) == (1, 0)
    canceller.resume_playback()
    out.append(canceller.capture(parts[2]))
    played = np.r_[far[:RATE], 0 * far[:RATE], far[RATE : 2 * RATE]]
    assert np.array_equal(np.concatenate(out), EchoCanceller(RATE).process(played, mic))


@pytest.mark.parametrize(("start", "seconds"), [(4, 0.4), (4, 2), (0, 1)])
def test_it_heals_when_some_microphone_is_lost_or_it_opens_late(call, start, seconds):
    far, mic = call[0], np.delete(call[1], slice(start * RATE, round((start + seconds) * RATE)))
    outs = []
    for size in 320, 7001:
        canceller = EchoCanceller(RATE, suppression="off")
        canceller.playback(far)
        outs.append(captured(canceller, mic, size))
    assert removed(mic, outs[0], start + 4, start + 5.5) > 20
    assert np.array_equal(*outs)


@pytest.mark.parametrize("delay_ms", [300, 700, 1200])
def test_it_does_not_skip_to_the_next_repeat_of_a_prompt(call, delay_ms):
    rng, far = np.random.default_rng(2), np.tile(call[0][: 2 * RATE], 5)
    canceller = EchoCanceller(RATE)
    canceller.playback(far)
    captured(canceller, echo(rng, far, delay_ms=delay_ms)[: 4 * RATE] + speech(rng, 4, dbfs=-32))
    assert canceller.queued_seconds == 6


@pytest.mark.parametrize("seed", range(5, 9))
def test_it_skips_nothing_for_a_caller_on_a_headset(call, seed):
    canceller = EchoCanceller(RATE)
    canceller.playback(call[0])
    captured(canceller, speech(np.random.default_rng(seed), 8))
    assert canceller.queued_seconds == 4


@pytest.mark.parametrize("rate", [0, 3999, 384_001, 8000.5, "8000"])
def test_a_playback_rate_out_of_range_is_refused_by_name(rate):
    with pytest.raises(ValueError, match="sample_rate"):
        EchoCanceller(RATE).playback(bytes(320), rate)


def test_hours_of_audio_are_refused_before_they_are_converted():
    endless = np.broadcast_to(np.int16(0), 10**12)  # Converting it would need terabytes.
    with pytest.raises(ValueError, match="120 s"):
        EchoCanceller(RATE).playback(endless)
