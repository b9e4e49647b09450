import io
import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile as sf
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import wavfile

from echocancel import EchoCanceller, cancel
from echocancel.files.cleaning.measuring import Course
from echocancel.files.processing import process_files
from echocancel.files.settings import Settings
from tests.files.calls import DELAY_MS, RATE, call, clean, contents, load, removed_at_end, save
from tests.formats.inputs import needs_pipes, piped
from tests.signals import noise, ratio_db, streamed

FAR, MIC = call()
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@pytest.mark.parametrize(
    "chosen", [{}, {"profile": "line"}, {"suppression": "off", "tail_ms": 100, "max_delay_ms": 300}]
)
def test_without_lining_up_the_file_equals_the_stream(tmp_path, chosen):
    canceller = EchoCanceller(RATE, **chosen)
    lag = canceller.latency_samples
    stream = canceller.process(np.pad(FAR, (0, lag)), np.pad(MIC, (0, lag)))[lag:]
    assert np.array_equal(clean(tmp_path, FAR, MIC, line_up=False, **chosen)[1], stream)
    assert np.array_equal(cancel(FAR, MIC, RATE, line_up=False, **chosen), stream)


@pytest.mark.parametrize("line_up", [True, False])
@pytest.mark.parametrize("late", [-2.5, 0, 0.3])
def test_cancel_gives_the_same_samples_as_the_command(tmp_path, late, line_up):
    mic = np.pad(MIC, (max(round(-late * RATE), 0), 0))[max(round(late * RATE), 0) :]
    out = cancel(FAR, mic, RATE, line_up=line_up)
    assert np.array_equal(out, clean(tmp_path, FAR, mic, line_up=line_up)[1])
    assert not line_up or ratio_db(mic[RATE:], out[RATE:]) > 30


def test_cancel_logs_echo_that_stays_and_nothing_for_a_headset(caplog):
    cancel(FAR, call(seed=3)[0], RATE)
    cancel(FAR[: 3 * RATE], MIC, RATE)
    assert [record.code for record in caplog.records] == ["echo_left"]


def test_bad_samples_are_treated_as_cancel_treats_them(tmp_path):
    far, mic = FAR.copy(), MIC.copy()
    far[RATE : RATE + 5] = mic[2 * RATE : 2 * RATE + 5] = np.nan, -np.inf, 1e30, 8.5, 7.5
    assert np.array_equal(clean(tmp_path, far, mic)[1], cancel(far, mic, RATE))


def test_a_16_bit_file_equals_16_bit_arrays(tmp_path):
    far, mic = (np.rint(x * 32767).astype(np.int16) for x in (FAR, MIC))
    paths = [save(tmp_path / name, x, subtype="PCM_16") for name, x in (("far.wav", far), ("mic.wav", mic))]
    process_files(*paths, tmp_path / "out.wav", Settings())
    assert np.array_equal(sf.read(tmp_path / "out.wav", dtype="int16")[0], cancel(far, mic, RATE))


@seeded
@given(
    frames=st.tuples(*[st.integers(1, 400) | st.integers(1, 40_000)] * 2),
    channels=st.tuples(st.integers(1, 2), st.integers(1, 3)),
    rate=st.sampled_from([8000, 11025, RATE, 44100]),
)
def test_any_shapes_and_lengths_equal_cancel(tmp_path_factory, frames, channels, rate):
    rng = np.random.default_rng(frames)
    far, mic = (
        rng.uniform(-0.3, 0.3, shape).astype(np.float32) for shape in zip(frames, channels, strict=True)
    )
    out = clean(tmp_path_factory.mktemp("shapes"), far, mic, rate)[1]
    fitted = np.pad(far, ((0, len(mic)), (0, 0)))[: len(mic)]
    expected = cancel(fitted, mic, rate, far_channels=channels[0], mic_channels=channels[1])
    assert np.array_equal(out.reshape(mic.shape), expected)


@settings(seeded, max_examples=120)
@given(
    form=st.sampled_from(
        ["WAV FLOAT", "WAVEX PCM_24", "RF64 PCM_16", "AIFF PCM_16", "FLAC PCM_16", "OGG VORBIS"]
    ),
    damage=st.lists(st.tuples(st.integers(0, 90) | st.integers(0, 2000), st.integers(0, 255)), max_size=3),
    kept=st.none() | st.integers(0, 3000),
)
def test_a_damaged_file_is_processed_or_refused_by_name(tmp_path_factory, form, damage, kept):
    folder, buffer = tmp_path_factory.mktemp("damage"), io.BytesIO()
    container, subtype = form.split()
    data = bytearray(save(buffer, MIC[:5000], subtype=subtype, format=container).getvalue())
    for position, value in damage:
        data[position % len(data)] = value
    (folder / "mic").write_bytes(data[:kept])
    try:
        process_files(save(folder / "far.wav", FAR[:5000]), folder / "mic", folder / "out.wav", Settings())
    except ValueError as error:
        assert str(folder / "mic") in str(error)
        assert len(contents(folder)) == 2
    else:
        assert np.isfinite(load(folder / "out.wav")).all()


def test_resamples_a_stereo_far_end_to_the_microphone(tmp_path):
    far = save(tmp_path / "far.flac", soxr.resample(np.c_[FAR, FAR], RATE, 44100), 44100, "PCM_24")
    process_files(far, save(tmp_path / "mic.wav", MIC), tmp_path / "out.wav", Settings())
    assert removed_at_end(MIC, load(tmp_path / "out.wav")) > 15


@pytest.mark.parametrize(
    "picked", [{"far_channel": (2,), "mic_channel": (1,)}, {"far_channel": (2,)}, {"mic_channel": (1,)}]
)
def test_takes_both_ends_from_one_file(tmp_path, picked):
    both = save(tmp_path / "call.wav", np.c_[MIC, FAR])
    process_files(both, both, tmp_path / "out.wav", Settings(**picked))
    assert np.array_equal(load(tmp_path / "out.wav"), cancel(FAR, MIC, RATE))


@pytest.mark.parametrize("offset", [-3, -0.5, 4])
def test_cancels_recordings_started_apart(tmp_path, offset):
    far, mic = (np.pad(x, (max(round(lead * RATE), 0), 0)) for x, lead in ((FAR, -offset), (MIC, offset)))
    summary, out = clean(tmp_path, far, mic)
    assert len(out) == len(mic)
    assert removed_at_end(mic, out) > 15
    assert summary.delay_ms == pytest.approx(1000 * offset + DELAY_MS, abs=10)
    assert summary.warnings == ()


def test_a_shift_leaves_the_near_voice_where_it_was(tmp_path):
    near = call(2, seed=7)[0]
    summary, out = clean(tmp_path, FAR, np.r_[near, np.zeros(RATE), MIC])
    lags = np.arange(-50, 51)
    assert summary.shift_ms > 2000
    assert abs(lags[np.argmax([near @ np.roll(out[: len(near)], -lag) for lag in lags])]) <= 1


@pytest.mark.parametrize("suppression", ["off", "normal"])
def test_the_summary_agrees_with_the_audio_and_leaves_out_the_near_voice(tmp_path, suppression):
    far, mic = call(12)
    near = np.r_[np.zeros(9 * RATE), call(3, seed=7)[0]]
    summary, out = clean(tmp_path, far, mic + near, suppression=suppression)
    alone = slice(3 * RATE, 9 * RATE)
    assert summary.echo_removed_db == pytest.approx(ratio_db(mic[alone], out[alone]), abs=6)
    assert summary.delay_ms == pytest.approx(DELAY_MS, abs=10)


def test_a_saved_state_starts_the_next_run_converged(tmp_path):
    state = tmp_path / "room.npz"
    cold, warm = (
        clean(tmp_path, FAR, MIC, suppression="off", state=state, line_up=False)[1] for _ in range(2)
    )
    assert ratio_db(cold[:RATE], warm[:RATE]) > 6


@pytest.mark.parametrize(
    ("rate", "chosen", "cause"), [(8000, {}, "sample_rate 8000"), (RATE, {"tail_ms": 99}, "tail_ms")]
)
def test_refuses_a_state_saved_with_other_settings(tmp_path, rate, chosen, cause):
    EchoCanceller(rate).save(tmp_path / "room.npz")
    with pytest.raises(ValueError, match=cause):
        clean(tmp_path, FAR, MIC, state=tmp_path / "room.npz", **chosen)


@pytest.mark.parametrize(
    ("far_channels", "mic_channels", "fix"), [(9, 1, "--far-channel"), (1, 17, "--mic-channel")]
)
def test_refuses_too_many_channels(tmp_path, far_channels, mic_channels, fix):
    with pytest.raises(ValueError, match=fix):
        clean(tmp_path, np.zeros((9, far_channels)), np.zeros((9, mic_channels)))


@needs_pipes
@pytest.mark.parametrize("frames", [1, 1600, 1601, 33_000])
def test_both_ends_in_one_headerless_pipe_equal_the_stream(tmp_path, frames):
    pipe = piped(tmp_path / "pipe", np.c_[FAR, MIC][:frames].tobytes())
    process_files(pipe, pipe, tmp_path / "out.wav", Settings(far_channel=(1,), raw="f32le,16000,2"))
    assert np.array_equal(
        wavfile.read(tmp_path / "out.wav")[1].ravel(), streamed(FAR[:frames], MIC[:frames], RATE)
    )


@needs_pipes
def test_one_program_may_write_both_pipes_in_any_order(tmp_path):
    far, mic, out = (tmp_path / name for name in ("far", "mic", "out"))
    for path in (far, mic, out):
        os.mkfifo(path)

    def other_program():
        mic.write_bytes(MIC.tobytes())  # more than the system holds for a pipe
        far.write_bytes(FAR.tobytes())
        return out.read_bytes()

    with ThreadPoolExecutor(1) as background:
        heard = background.submit(other_program)
        summary = process_files(far, mic, out, Settings(raw="f32le,16000,1"))
    assert heard.result() == streamed(FAR, MIC, RATE).tobytes()
    assert summary.delay_ms == pytest.approx(DELAY_MS, abs=10) and summary.echo_removed_db > 15


def test_the_figures_of_an_endless_pipe_take_no_more_room():
    course = Course(None, 80)
    stats = SimpleNamespace(near_active=False, far_active=True, converged=True)
    slots, block = len(course.delay_ms), np.ones(1000)
    for stats.delay_ms in range(20):
        course.add(block, block / 10_000, [stats] * 1000, [0] * 1000)
    assert len(course.delay_ms) == slots
    assert (np.nanmax(course.delay_ms), course.typical_removed_db) == pytest.approx((19, 40))


def test_never_holds_a_long_recording_whole(tmp_path):
    held = []

    def watch(stage, *_):
        held.append(tracemalloc.get_traced_memory()[0])

    audio = noise(np.random.default_rng(0), 360 * 8000, -40)
    path = save(tmp_path / "long.wav", audio, 8000)
    process_files(
        save(tmp_path / "far.wav", FAR[:99], 8000), tmp_path / "far.wav", tmp_path / "out.wav", Settings()
    )
    tracemalloc.start()
    try:
        process_files(tmp_path / "far.wav", path, tmp_path / "out.wav", Settings(), progress=watch)
    finally:
        tracemalloc.stop()
    assert max(held) < path.stat().st_size
