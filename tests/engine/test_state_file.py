"""Saved state: the next call starts converged, old files keep opening, and damaged ones are refused."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from echocancel import EchoCanceller
from echocancel.engine.state_file import FORMAT_VERSION
from tests.signals import echo, noise, ratio_db, speech

RATE = 8000
RELEASED = Path(__file__).with_name("saved_states")


def call(seed, delay_ms=150):
    """Another voice for each seed, always in the same room."""
    far = speech(np.random.default_rng(seed), 6, RATE)
    return far, echo(np.random.default_rng(0), far, RATE, delay_ms, rt60=0.1)


def removed_in_first_second(canceller, far, mic):
    return ratio_db(mic[:RATE], canceller.process(far, mic)[:RATE])


@pytest.fixture(scope="module")
def taught():
    canceller = EchoCanceller(RATE, suppression="off", tail_ms=120)
    canceller.process(*call(1))
    return canceller


@pytest.fixture(scope="module")
def saved(taught, tmp_path_factory):
    path = tmp_path_factory.mktemp("state") / "room.npz"
    taught.save(path)
    return path


def rewritten(saved, folder, **changes):
    with np.load(saved) as file:
        arrays = {name: value for name, value in (dict(file) | changes).items() if value is not None}
    np.savez(folder / "changed.npz", **arrays)
    return folder / "changed.npz"


def test_the_next_call_starts_converged(saved):
    cold = removed_in_first_second(EchoCanceller(RATE, suppression="off"), *call(2))
    assert removed_in_first_second(EchoCanceller.load(saved), *call(2)) > max(22, cold + 8)


def test_a_saved_room_survives_a_new_delay(saved):
    far, mic = call(2, delay_ms=333)
    out = EchoCanceller.load(saved).process(far, mic)
    assert ratio_db(mic[RATE : 2 * RATE], out[RATE : 2 * RATE]) > 20


def test_fork_equals_save_and_load(taught, saved):
    assert np.array_equal(taught.fork().process(*call(2)), EchoCanceller.load(saved).process(*call(2)))


def test_settings_come_from_the_file(tmp_path):
    first = EchoCanceller(22050, far_channels=2, mic_channels=3, tail_ms=50, max_delay_ms=100)
    first.process(*(noise(np.random.default_rng(n), 9000 * n, -30).reshape(-1, n) for n in (2, 3)))
    first.save(tmp_path / "no extension")
    loaded = EchoCanceller.load(tmp_path / "no extension", suppression="strong")
    assert (loaded.sample_rate, loaded.far_channels, loaded.mic_channels) == (22050, 2, 3)
    assert (loaded.tail_ms, loaded.max_delay_ms, loaded.suppression) == (50, 100, "strong")


@pytest.mark.parametrize("switch", ["noise_suppression", "keep_background", "gain_control"])
def test_a_switch_is_saved_and_can_be_overridden(tmp_path, switch):
    EchoCanceller(RATE, **{switch: True}).save(tmp_path / "room.npz")
    assert getattr(EchoCanceller.load(tmp_path / "room.npz").fork(), switch)
    assert not getattr(EchoCanceller.load(tmp_path / "room.npz", **{switch: False}), switch)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("profile", ["room", "line"])
def test_every_format_still_opens_converged(profile, version):
    canceller = EchoCanceller.load(RELEASED / f"format-{version}-{profile}.npz")
    assert not canceller.noise_suppression
    assert canceller.keep_background
    assert canceller.gain_control == (version >= 3 and profile == "room")
    assert canceller.stats.delay_ms == pytest.approx(150, abs=5)
    assert removed_in_first_second(canceller, *call(2)) > 20


@settings(max_examples=60, deadline=None, derandomize=True)
@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damage_is_refused_or_harmless(saved, place, cut):
    data = bytearray(saved.read_bytes())
    at = int(place * len(data))
    data[at] ^= 0x55
    damaged = saved.with_name("damaged.npz")
    damaged.write_bytes(data[:at] if cut else data)
    try:
        loaded = EchoCanceller.load(damaged)
    except ValueError as error:
        assert "damaged.npz is damaged" in str(error)
    else:  # a byte that zip files do not use, such as a date
        assert np.array_equal(loaded.echo_path(), EchoCanceller.load(saved).echo_path())


@pytest.mark.parametrize(
    "changes",
    [
        {"weights": None},
        {"weights": np.zeros((1, 3), np.complex64)},
        {"weights": np.array([print], object)},
        {"drift": np.array([np.nan])},
        {"offset_samples": np.array([1e9])},
        {"far_peak": np.array([-1.0])},
        {"settings": np.array(json.dumps({"sample_rate": 1}))},
    ],
)
def test_impossible_contents_are_refused(saved, tmp_path, changes):
    with pytest.raises(ValueError, match="delete it to learn the room afresh"):
        EchoCanceller.load(rewritten(saved, tmp_path, **changes))


@pytest.mark.parametrize("name", ["format-1-room", "format-1-line", "format-2-room", "format-2-line"])
def test_an_echo_louder_than_any_rooms_is_refused(tmp_path, name):
    with np.load(RELEASED / f"{name}.npz") as file:
        absurd = np.full_like(file["weights"], 9e17)
    with pytest.raises(ValueError, match=r"is damaged .* echo"):
        EchoCanceller.load(rewritten(RELEASED / f"{name}.npz", tmp_path, weights=absurd))


def test_a_later_format_asks_for_an_upgrade(saved, tmp_path):
    with pytest.raises(ValueError, match="upgrade echocancel"):
        EchoCanceller.load(rewritten(saved, tmp_path, format_version=np.array(99)))


def test_a_failed_save_names_the_file_and_leaves_nothing(taught, tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(OSError, match="taken"):
        taught.save(tmp_path / "taken")
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_a_long_call_with_no_echo_saves_a_state_that_loads(tmp_path):
    rng, canceller = np.random.default_rng(0), EchoCanceller(RATE, tail_ms=16)
    canceller.process(noise(rng, 20 * RATE, 0), noise(rng, 20 * RATE, -135))
    canceller.save(tmp_path / "room.npz")
    assert EchoCanceller.load(tmp_path / "room.npz").stats.delay_ms is None
