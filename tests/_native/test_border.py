"""Nothing that Python hands over can make compiled code read or write what is not its own."""

import copy
import gc
import pickle
import threading
from functools import partial

import numpy as np
import pytest

from echocancel import EchoCanceller
from echocancel._native import library
from echocancel._native.border import Bound
from echocancel.engine.config import example_config
from echocancel.engine.room import loop
from echocancel.filters import BSMPAPA
from tests.signals import echo, ratio_db, speech


@pytest.fixture(scope="module")
def call():
    rng = np.random.default_rng(0)
    far = speech(rng, 4)
    return far, echo(rng, far)


@pytest.fixture
def run():
    return Bound(loop.run, partial(loop.new_stages, example_config("room")))


def test_an_array_of_another_type_is_refused(run):
    with pytest.raises(TypeError, match="float32"):
        run(np.zeros(8), np.zeros(8, "f"), np.zeros(8, "f"))


@pytest.mark.parametrize(
    "out", [np.zeros(16, "f")[::2], np.frombuffer(bytes(32), "f")], ids=["strided", "read-only"]
)
def test_an_output_that_cannot_be_filled_in_place_is_refused(run, out):
    with pytest.raises(TypeError):
        run(np.zeros(8, "f"), np.zeros(8, "f"), out)


@pytest.mark.parametrize(
    "buffers", [(b"", b""), (b"", b"", b"read-only"), (b"", "text", bytearray()), (None, b"", bytearray())]
)
def test_the_builtin_refuses_what_is_not_three_buffers(run, buffers):
    with pytest.raises((TypeError, BufferError)):
        run._code(*buffers)


def test_the_builtin_lets_go_of_its_buffers_whether_or_not_it_runs(run):
    far, mic, out = (bytearray(64) for _ in range(3))
    run._code(far, mic, out)
    with pytest.raises(TypeError):
        run._code(far, mic, None)
    for each in far, mic, out:
        each.clear()  # A bytearray that has been lent cannot change its size.
        assert not each


def test_other_threads_run_during_a_long_call(run, call):
    far, mic = (np.tile(end, 20) for end in call)
    out, seen = np.full_like(mic, np.nan), set()
    thread = threading.Thread(target=run, args=(far, mic, out))
    thread.start()
    while thread.is_alive():
        seen.add((np.isnan(out[0]), np.isnan(out[-1])))
    assert (False, True) in seen


def test_strided_inputs_give_the_same_bits(run, call):
    both, twin, outs = np.stack(call, axis=1), copy.deepcopy(run), np.zeros((2, len(call[0])), "f")
    run(*call, outs[0])
    twin(*both.T, outs[1])
    assert outs.any() and np.array_equal(*outs)


def test_a_short_output_is_not_overrun(run, call):
    out = np.full(9000, np.nan, "f")
    run(*call, out[:5000])
    assert np.isfinite(out[:5000]).all() and np.isnan(out[5000:]).all()


def test_a_state_of_other_types_finds_no_code():
    stages = loop.new_stages(example_config("room"))
    with pytest.raises(RuntimeError, match="has no run_"):
        Bound(loop.run, lambda: stages._replace(framing=stages.framing._replace(output=np.zeros(400))))


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)
@pytest.mark.parametrize(
    "make",
    [
        partial(EchoCanceller, 16000),
        partial(EchoCanceller, 16000, profile="line"),
        partial(BSMPAPA, length=1024),
    ],
)
def test_a_copy_carries_on_with_the_same_bits_and_shares_nothing(call, make, duplicate):
    (far, more_far), (mic, more_mic) = (np.split(end[:32000], [20001]) for end in call)
    original = make()
    original.process(far, mic)
    twin = duplicate(original)
    expected = original.process(more_far, more_mic)
    del original
    assert np.array_equal(twin.process(more_far, more_mic), expected)


def test_views_that_were_not_kept_show_the_running_state(call):
    run = Bound(loop.run, partial(loop.new_stages, example_config("room")), kept=lambda stages: stages.meter)
    gc.collect()
    run(*call, np.empty_like(call[1]))
    whole = run.whole_state()
    assert np.shares_memory(whole.meter.now, run.state.now) and whole.subtractor.filters.main.weights.any()


def test_a_copy_keeps_the_queued_far_end(call):
    original = EchoCanceller(16000)
    original.playback(call[0])
    twin = pickle.loads(pickle.dumps(original))
    assert np.array_equal(twin.capture(call[1]), original.capture(call[1]))


def test_a_pickle_of_another_version_is_refused(monkeypatch):
    saved = pickle.dumps(EchoCanceller(16000))
    monkeypatch.setitem(library.loaded().manifest, "sources", 0)
    with pytest.raises(ValueError, match="another version"):
        pickle.loads(saved)


@pytest.mark.parametrize("profile", ["room", "line"])
def test_threads_that_share_a_canceller_take_turns(call, profile):
    far, mic = (end[:8000] for end in call)
    shared, alone = (EchoCanceller(16000, profile=profile, mic_channels=2) for _ in range(2))

    def feed(canceller, times):
        for _ in range(times):
            canceller.process(far, np.c_[mic, mic])

    threads = [threading.Thread(target=feed, args=(shared, 3)) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    feed(alone, 9)
    out, expected = (each.process(far, np.c_[mic, mic]) for each in (shared, alone))
    assert np.array_equal(out, expected)
    assert ratio_db(mic, out[:, 0]) > 3


@pytest.mark.parametrize("frames", [160, 8000])
def test_a_call_leaves_nothing_for_the_garbage_collector(call, frames):
    canceller, chunks = EchoCanceller(16000), [end[:frames] for end in call]
    gc.collect()
    canceller.process(*chunks)
    assert gc.collect() == 0


def test_states_from_one_template_share_nothing():
    first, second = (Bound(loop.run, partial(loop.new_stages, example_config("room"))) for _ in range(2))
    audio = np.random.default_rng(0).standard_normal((2, 8000), np.float32) / 10
    outs = np.zeros((3, 8000), np.float32)
    first(*audio, outs[0])
    second(*audio, outs[1])
    Bound(loop.run, lambda: loop.new_stages(example_config("room")))(*audio, outs[2])
    assert outs.any() and (outs == outs[0]).all()
