"""The tail grows in a hall, and nowhere else."""

import copy
import json

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

from echocancel import EchoCanceller
from tests.engine.room.calls import RATE
from tests.signals import echo, noise, overdriven, removed, speech


def call(rt60, seed=0, seconds=12, mics=1):
    far = speech(rng := np.random.default_rng(seed), seconds)
    heard = [
        echo(np.random.default_rng(mic), far, rt60=rt60) + noise(rng, len(far), -75) for mic in range(mics)
    ]
    return np.float32(far), np.float32(np.stack(heard, axis=1).squeeze())


def seconds_modelled(canceller):
    return len(canceller.echo_path()) / RATE


@pytest.fixture(scope="module")
def in_a_hall():
    canceller, (far, mic) = EchoCanceller(RATE, suppression="off"), call(1.9)
    return canceller, far, mic, canceller.process(far, mic)


def test_a_hall_gets_a_longer_tail_unless_one_was_given(in_a_hall):
    _, far, mic, out = in_a_hall
    given = EchoCanceller(RATE, suppression="off", tail_ms=315)
    assert removed(mic, out, 8, 12) > removed(mic, given.process(far, mic), 8, 12) + 6
    assert seconds_modelled(given) < 0.8


def test_the_treble_keeps_its_echo_path_as_the_tail_grows(in_a_hall):
    treble = sosfilt(butter(8, 4200, "highpass", fs=RATE, output="sos"), in_a_hall[2:])
    assert removed(*treble, 8, 12) > 16


def test_the_bits_do_not_depend_on_the_chunks_or_on_copies(in_a_hall):
    _, far, mic, out = in_a_hall
    canceller, parts = EchoCanceller(RATE, suppression="off"), []
    for at in range(0, 6 * RATE, 4321):
        canceller = copy.deepcopy(canceller)
        parts.append(canceller.process(far[at : at + 4321], mic[at : at + 4321]))
    assert seconds_modelled(canceller) > 0.9
    assert np.array_equal(np.concatenate(parts), out[: sum(map(len, parts))])


def test_the_next_call_in_that_hall_starts_with_the_long_tail(in_a_hall, tmp_path):
    in_a_hall[0].save(tmp_path / "hall.npz")
    far, mic = call(1.9, seed=1, seconds=2)
    for canceller in EchoCanceller.load(tmp_path / "hall.npz"), in_a_hall[0].fork():
        assert seconds_modelled(canceller) > 0.9 and removed(mic, canceller.process(far, mic), 0, 2) > 17


def test_a_state_of_an_earlier_format_with_the_default_tail_grows_too(tmp_path):
    EchoCanceller(RATE, tail_ms=315).save(tmp_path / "new.npz")
    with np.load(tmp_path / "new.npz") as file:
        assert json.loads(str(file["settings"]))["tail_ms"] == 315
        np.savez(tmp_path / "old.npz", **dict(file) | {"format_version": np.array(4)})
    for name, grows in ("new.npz", False), ("old.npz", True):
        canceller = EchoCanceller.load(tmp_path / name)
        canceller.process(*call(1.9, seconds=6))
        assert (seconds_modelled(canceller) > 0.9) == grows


def test_microphones_whose_tails_differ_are_saved_together(tmp_path):
    far, in_hall = call(1.9, seconds=6)
    mic, canceller = np.stack([call(0.2, seconds=6)[1], in_hall], axis=1), EchoCanceller(RATE, mic_channels=2)
    canceller.process(far, mic)
    canceller.save(tmp_path / "two.npz")
    assert removed(mic, EchoCanceller.load(tmp_path / "two.npz").process(far, mic), 0, 1) > 25


def test_an_array_grows_with_its_lead():
    (far, mic), grown = (
        call(1.9, mics=2),
        EchoCanceller(RATE, mic_channels=2, beamform=True, suppression="off"),
    )
    given = EchoCanceller(RATE, mic_channels=2, beamform=True, suppression="off", tail_ms=315)
    long, short = (removed(mic[:, 0], each.process(far, mic), 8, 12) for each in (grown, given))
    assert long > short + 3 and seconds_modelled(grown.fork()) > 0.9


@pytest.mark.parametrize("kind", ["plain", "double talk", "overdriven"])
def test_a_dry_room_pays_nothing(kind):
    far, canceller = speech(rng := np.random.default_rng(0), 10), EchoCanceller(RATE)
    sound = echo(rng, overdriven(far) if kind == "overdriven" else far, rt60=0.4)
    canceller.process(far, sound + speech(rng, 10) * (kind == "double talk"))
    assert seconds_modelled(canceller) < 0.8
