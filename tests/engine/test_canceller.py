"""What EchoCanceller promises to the program that feeds it, in the room profile."""

import threading

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echocancel import EchoCanceller
from tests.signals import echo, noise, ratio_db, speech, streamed

RATE = 16000
END = slice(3 * RATE, None)


@pytest.fixture(scope="module")
def call():
    rng = np.random.default_rng(1)
    far = speech(rng, 5)
    return far, echo(rng, far, delay_ms=120) + noise(rng, len(far), -75)


@pytest.fixture(scope="module")
def whole(call):
    return EchoCanceller(RATE).process(*call)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(cuts=st.lists(st.integers(0, 5 * RATE), max_size=60))
def test_any_chunking_gives_the_same_bits(call, whole, cuts):
    canceller, cuts = EchoCanceller(RATE), sorted([*cuts, 7, 7, 8])
    chunks = map(canceller.process, *(np.split(end, cuts) for end in call))
    assert np.array_equal(np.concatenate(list(chunks)), whole)


def test_reset_starts_afresh(call, whole):
    canceller = EchoCanceller(RATE)
    fresh = canceller.stats
    canceller.process(*call)
    canceller.playback(call[0])
    canceller.reset()
    assert canceller.stats == fresh
    assert np.array_equal(canceller.process(*call), whole)


def test_stats_describe_the_call(call):
    canceller = EchoCanceller(RATE)
    assert canceller.stats.delay_ms is None
    assert not canceller.stats.converged
    canceller.process(*call)
    stats = canceller.stats
    assert stats.delay_ms == pytest.approx(120, abs=3)
    assert stats.erle_db > 20
    assert stats.converged
    assert not stats.near_active


def test_echo_path_is_the_true_one():
    far = noise(np.random.default_rng(2), 4 * RATE, -26)
    canceller = EchoCanceller(RATE)
    canceller.process(far, 0.5 * np.roll(far, 1003) - 0.25 * np.roll(far, 1500))
    path = canceller.echo_path()
    assert path[[1003, 1500]] == pytest.approx([0.5, -0.25], abs=0.03)
    assert np.abs(np.delete(path, [1003, 1500])).max() < 0.02


@pytest.mark.parametrize("rate", [8000, 8799, 11025, 16000, 22050, 44100, 48000, 96000])
def test_latency_is_as_reported_and_at_most_20_ms(rate):
    canceller, click = EchoCanceller(rate), np.zeros(rate // 10, np.float32)
    click[100] = 0.5
    assert canceller.process(0 * click, click).argmax() == 100 + canceller.latency_samples
    assert canceller.latency_samples <= 0.02 * rate


@pytest.mark.parametrize(("dtype", "scale"), [("int16", 32768), (">i2", 32768), ("float64", 1), (">f4", 1)])
def test_output_has_the_microphones_sample_type(call, dtype, scale):
    far, mic = ((end * scale).astype(dtype) for end in call)
    out = EchoCanceller(RATE).process(far, mic)
    assert out.dtype == mic.dtype
    assert ratio_db(mic[END], out[END]) > 30


def test_int16_clips_and_does_not_wrap():
    square = np.where(np.arange(RATE) % 160 < 80, 32767, -32768).astype(np.int16)
    out = streamed(0 * square, square, RATE)  # the high-pass overshoots on each edge
    assert out.max() == 32767
    assert (np.sign(out) == np.sign(square))[np.arange(RATE) % 80 < 20].all()


def test_views_and_read_only_arrays_work(call, whole):
    pair = np.stack(call, axis=1)
    pair.flags.writeable = False
    assert np.array_equal(EchoCanceller(RATE).process(pair[:, 0], pair[:, 1:]), whole[:, np.newaxis])


def test_each_microphone_is_cleaned_as_it_would_be_alone(call):
    far, mic = call
    mics = np.c_[mic, echo(np.random.default_rng(3), far, delay_ms=300)]
    alone = np.c_[streamed(far, mics[:, 0], RATE), streamed(far, mics[:, 1], RATE)]
    assert np.array_equal(streamed(far, mics, RATE), alone)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e30, 1e300, 500])
def test_bad_samples_neither_reach_the_output_nor_spoil_the_state(call, value, caplog):
    far, mic = (end.astype(float) for end in call)
    far[RATE : RATE + 50] = mic[2 * RATE : 2 * RATE + 50] = value
    canceller = EchoCanceller(RATE)
    out = canceller.process(far, mic)
    assert np.abs(out).max() < 1
    assert ratio_db(call[1][END], out[END]) > 30
    assert canceller.stats.bad_samples == 100
    assert "full scale" in caplog.text


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.sampled_from([16, 50, 240]), st.sampled_from([0, 100, 1400]))
def test_extreme_signals_give_finite_output_no_louder_than_the_microphone(seed, tail_ms, max_delay_ms):
    rng, time = np.random.default_rng(seed), np.arange(RATE // 2)

    def extreme():
        shapes = (
            time**0,
            (-1) ** time,
            np.sin(rng.random() * time),
            time % 999 == 0,
            rng.uniform(-1, 1, len(time)),
        )
        return np.concatenate(
            [shapes[rng.integers(5)] * rng.choice([0, 1e-40, 1e-9, 1e-4, 1, 7.9]) for _ in range(6)]
        )

    far = extreme()
    mic = np.roll(far, rng.integers(3000)) if rng.random() < 0.5 else extreme()
    canceller = EchoCanceller(RATE, tail_ms=tail_ms, max_delay_ms=max_delay_ms)
    out = canceller.process(far, mic)
    assert np.isfinite(out).all()
    assert np.isfinite(canceller.fork().process(far, mic)).all()
    assert ratio_db(out, mic) < 1


def test_playback_in_bursts_equals_process(call, whole):
    (far, mic), canceller, chunks = call, EchoCanceller(RATE), []
    for start in range(0, len(mic), 160):
        if start % 8000 == 0:
            canceller.playback(far[start : start + 8000])
        chunks.append(canceller.capture(mic[start : start + 160]))
    assert np.array_equal(np.concatenate(chunks), whole)
    assert canceller.stats.far_underruns == 0


def test_stopped_playback_is_silence_and_is_counted(call):
    far, mic = call
    canceller = EchoCanceller(RATE)
    canceller.playback(far)
    canceller.stop_playback()
    assert np.array_equal(canceller.capture(mic), EchoCanceller(RATE).process(0 * far, mic))
    assert canceller.stats.far_underruns == len(mic)


def test_playback_that_nobody_captures_is_refused():
    canceller, minute = EchoCanceller(8000), np.zeros(60 * 8000, np.int16)
    canceller.playback(minute)
    canceller.playback(minute)
    with pytest.raises(ValueError, match="120 s ahead of capture"):
        canceller.playback(minute[:1])


def test_cancellers_on_two_threads_do_not_disturb_each_other(call, whole):
    outs = []
    threads = [
        threading.Thread(target=lambda: outs.append(EchoCanceller(RATE).process(*call))) for _ in range(2)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [np.array_equal(out, whole) for out in outs] == [True, True]


@pytest.mark.parametrize(
    ("far", "mic", "error", "advice"),
    [
        (np.zeros(100), np.zeros(160), ValueError, "equal lengths"),
        (bytes(321), np.zeros(160), ValueError, "321 bytes, an odd number"),
        (memoryview(np.zeros(160)), np.zeros(160), ValueError, "not 16-bit PCM"),
        (np.zeros(2), [0.0, 0.0], TypeError, "asarray"),
        (np.zeros((160, 2)), np.zeros(160), ValueError, "set far_channels"),
        (np.zeros(160), np.zeros((1, 160)), ValueError, r"mic\.T"),
        (np.zeros(()), np.zeros(1), ValueError, "reshape"),
        (np.zeros(160), np.zeros(160, np.int32), ValueError, "int16"),
    ],
)
def test_wrong_audio_is_refused_with_the_fix(far, mic, error, advice):
    with pytest.raises(error, match=advice):
        EchoCanceller(RATE).process(far, mic)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("sample_rate", 0),
        ("sample_rate", 192000),
        ("sample_rate", 16000.5),
        ("sample_rate", "16000"),
        ("profile", "hall"),
        ("suppression", None),
        ("far_channels", 9),
        ("mic_channels", True),
        ("tail_ms", 3.6e6),
        ("tail_ms", float("nan")),
        ("max_delay_ms", -1),
    ],
)
def test_wrong_settings_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        EchoCanceller(**{"sample_rate": RATE, name: value})
