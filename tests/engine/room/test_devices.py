"""Echo as browsers, phones and small loudspeakers return it: it comes and goes, slips, or is not linear."""

import numpy as np
import pytest
import soxr
from scipy.signal import butter, fftconvolve, sosfilt

from echocancel import EchoCanceller
from tests.engine.room.calls import RATE, clock, over_seeds, run
from tests.signals import at_level, echo, noise, removed, speech, streamed, voice, voice_kept_db


def gate(audio, starts, seconds):
    """One for `seconds` from each start, and zero elsewhere, with edges of 20 ms."""
    is_open = np.any([(clock(audio) >= start) & (clock(audio) < start + seconds) for start in starts], axis=0)
    return fftconvolve(is_open, np.hanning(320) / np.hanning(320).sum(), "same")


def pooled(parts):
    """The dB removed from several calls together. Each part is a call's energies, before and after."""
    return 10 * np.log10(parts[:, 0].sum() / parts[:, 1].sum())


def energies(mic, out, where):
    return np.sum(np.square(mic * where)), np.sum(np.square(out * where))


def test_an_echo_that_first_comes_late_in_the_call_is_found_at_once():
    def seconds_to_find(rng):
        far, canceller = speech(rng, 6), EchoCanceller(RATE, suppression="off")
        mic = np.float32(echo(rng, far, delay_ms=150) * (clock(far) > 5) + noise(rng, len(far), -72))
        canceller.process(far[: 5 * RATE], mic[: 5 * RATE])
        for step, ends in enumerate(
            zip(*(end[5 * RATE :].reshape(100, -1) for end in (far, mic)), strict=True)
        ):
            canceller.process(*ends)
            if canceller.stats.status == "cancelling":
                return step / 100
        return 1.0

    assert over_seeds(6, seconds_to_find).mean() < 0.2


def test_bursts_that_are_each_too_short_to_find_add_up():
    def is_found(rng):
        far, canceller = speech(rng, 14), EchoCanceller(RATE, suppression="off")
        mic = echo(rng, far, delay_ms=300) * gate(far, np.arange(4, 14, 2), 0.08) + noise(rng, len(far), -50)
        for ends in zip(far.reshape(14, -1), np.float32(mic).reshape(14, -1), strict=True):
            canceller.process(*ends)
            if canceller.stats.delay_ms:
                return abs(canceller.stats.delay_ms - 300) < 6
        return False

    assert over_seeds(10, is_found).sum() >= 4


@pytest.mark.parametrize(("suppression", "mark_db"), [("off", 4), ("normal", 18)])
def test_echo_that_comes_only_in_bursts_is_removed(suppression, mark_db):
    def call(rng):
        far, starts = speech(rng, 17), np.arange(4, 17, 3)
        mic, out = run(far, echo(rng, far, delay_ms=220) * gate(far, starts, 0.3), suppression)
        return energies(mic, out, gate(far, starts[2:], 0.3))

    assert pooled(over_seeds(6, call)) > mark_db


def test_a_volume_that_is_turned_down_before_the_filter_has_converged_is_learned():
    rng = np.random.default_rng(0)
    far = noise(rng, 3 * RATE, -26)
    assert removed(*run(far, echo(rng, far, delay_ms=300) * np.where(clock(far) < 0.7, 1, 0.1)), 2, 3) > 18


def test_a_voice_that_opens_the_microphone_keeps_its_first_syllable_and_loses_the_echo():
    def call(rng):
        far, near = speech(rng, 7), np.r_[np.zeros(6 * RATE), speech(rng, 1, dbfs=-28)]
        sound = 0.5 * echo(rng, far, delay_ms=220) * gate(far, (-1, 6), 3)
        return voice_kept_db(near, run(far, sound + near, "normal")[1], 6, 6.4)

    assert over_seeds(6, call).mean() > 14


def with_gaps(rng, far, chunk_seconds, most_ms):
    chunks = np.array_split(far, round(len(far) / RATE / chunk_seconds))
    return np.concatenate([np.pad(c, (0, rng.integers(most_ms * RATE // 1000))) for c in chunks])[: len(far)]


@pytest.mark.parametrize(("chunk_seconds", "most_ms", "mark_db"), [(0.1, 5, 8.5), (0.4, 11, 13.5)])
def test_a_player_that_leaves_gaps_between_its_chunks_is_followed(chunk_seconds, most_ms, mark_db):
    def call(rng):
        far = speech(rng, 6)
        mic, out = run(far, echo(rng, with_gaps(rng, far, chunk_seconds, most_ms), delay_ms=100, rt60=0.1))
        return energies(mic, out, clock(far) > 3)

    assert pooled(over_seeds(3, call)) > mark_db


def test_double_talk_after_one_lost_block_is_not_taken_for_more_slips():
    def call(rng):
        far, near = speech(rng, 10), np.r_[np.zeros(5 * RATE), voice(5, -22)]
        sound = echo(rng, far, delay_ms=100)
        sound = np.where(clock(far) < 4, sound, np.roll(sound, -80))
        return voice_kept_db(near, run(far, sound + near, "normal")[1], 5, 9.9)

    assert over_seeds(4, call).min() > 26


@pytest.mark.parametrize(("at", "step_ms"), [(80, 120), (80, -120), (200, -1000)])
def test_a_step_after_a_long_drift_is_followed(at, step_ms):
    """Drift takes the delay from 50 ms to the longest that was asked for, or far past it."""
    rng, rate = np.random.default_rng(0), 8000
    # Noise follows the babble, in which a search could find the echo again by a chain of chance likenesses.
    far = np.r_[np.tile(speech(rng, 10, rate), at // 10 - 1), noise(rng, 20 * rate, -26)]
    sound = soxr.resample(echo(rng, far, rate, 50, 0.1), rate, 1.005 * rate)[: len(far)]
    sound[at * rate :] = np.roll(sound, step_ms * rate // 1000)[at * rate :]
    mic = sound + noise(rng, len(far), -72)
    assert (
        removed(mic, streamed(far, mic, rate, suppression="off", max_delay_ms=460), at + 6, at + 9, rate) > 28
    )


def rattling(rng, far):
    bass = sosfilt(butter(2, 300, fs=RATE, output="sos"), far)
    hits = np.maximum(abs(bass) - 1.5 * bass.std(), 0) * rng.standard_normal(len(far))
    return far + at_level(sosfilt(butter(2, (1200, 5000), "band", fs=RATE, output="sos"), hits), -38)


def test_a_case_that_rattles_with_the_bass_is_learned():
    def call(rng):
        far, near = voice(12, -26), np.r_[np.zeros(10 * RATE), speech(rng, 2, dbfs=-26)]
        mic, out = run(far, echo(rng, rattling(rng, far)) + near, "normal", keep_background=False)
        return removed(mic, out, 6, 9.9), removed(near, out, 10, 12)

    removed_db, lost_db = over_seeds(3, call).mean(axis=0)
    assert removed_db > 35
    assert lost_db < 1
