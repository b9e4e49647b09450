"""What telephones send and do: timestamps, G.711, pauses, and a speakerphone that is switched on."""

import subprocess
import sys

import numpy as np
import pytest
import soundfile as sf

from echocancel.agents import Timeline
from echocancel.formats.raw import RawFormat
from tests.agents.server import GONE_DB, Call
from tests.agents.speakerphone import pcm, pieces, samples, words
from tests.signals import echo, noise, ratio_db, speech, voice

RATE, PACKET, LAG = 8000, 160, 160
FAR = speech(np.random.default_rng(0), 8, RATE, -22)
HISS = noise(np.random.default_rng(1), len(FAR), -66)
TIME = np.arange(len(FAR)) / RATE


def echo_from(seconds):
    return echo(np.random.default_rng(2), FAR, RATE, 200, 0.1) * (seconds <= TIME) + HISS


def receive(mic, numbers=None, stamp=lambda _: None, encode=pcm, **settings):
    """Return the timeline, and what `capture` gave for each of the packets, which come in that order."""
    now, packets = 0.0, pieces(mic, PACKET)
    timeline, out = Timeline(clock=lambda: now, **settings), []
    timeline.playback(encode(FAR), RATE)
    for number in range(len(packets)) if numbers is None else numbers:
        now = max(now, (number + 1) * PACKET / RATE)
        out.append(timeline.capture(encode(packets[number]), RATE, timestamp=stamp(number)))
    return timeline, out


def held_seconds(out):
    return (PACKET * np.arange(1, len(out) + 1) - np.cumsum([len(part) // 2 for part in out])) / RATE


@pytest.mark.parametrize("since", [4.1, 4.7, 5.3])
def test_an_echo_that_begins_in_mid_speech_is_removed_from_its_first_sound(since):
    _, out = receive(mic := echo_from(since))
    heard, first = samples(b"".join(out))[LAG:], slice(round(since * RATE), round((since + 0.5) * RATE))
    assert ratio_db(mic[first], heard[first]) > 25
    assert ratio_db(HISS[first], heard[first]) < 6  # The background goes on.
    assert not held_seconds(out)[round((since + 1.5) * 50) :].any()


@pytest.mark.parametrize("since", [4.1, 4.7, 5.3])
def test_a_voice_in_its_place_waits_a_moment_and_is_untouched(since):
    mic = HISS.copy()
    mic[round(since * RATE) :][: 2 * RATE] += voice(2, -26, RATE)
    timeline, out = receive(mic)
    assert (
        ratio_db(mic[4 * RATE : -LAG], mic[4 * RATE : -LAG] - samples(b"".join(out))[4 * RATE + LAG :]) > 30
    )
    assert 0 < held_seconds(out).max() <= 0.33
    assert timeline.summary()["longest_hold_ms"] == pytest.approx(1000 * held_seconds(out).max(), abs=20)


def test_flush_returns_a_word_that_is_held_and_nothing_comes_twice():
    mic = echo_from(4.1)
    whole = b"".join(receive(mic, suppression="gentle")[1])
    timeline, out = receive(mic, range(210), suppression="gentle")
    assert held_seconds(out)[-1] > 0
    assert len(b"".join(out) + timeline.flush()) == 210 * 2 * PACKET
    assert timeline.flush() == b""
    rest = [
        timeline.capture(part, RATE, timestamp=n * PACKET)
        for n, part in enumerate(pieces(pcm(mic), 320)[210:])
    ]
    assert len(b"".join(rest) + timeline.flush()) == len(whole) - 210 * 2 * PACKET


def test_flush_returns_a_packet_whose_place_is_in_doubt():
    timeline, out = receive(echo_from(0), [*range(200), *range(250, 253)])
    assert out[-1] == b""
    assert len(b"".join(out) + timeline.flush()) == 203 * 2 * PACKET


def test_a_call_with_a_first_echo_replays_to_the_same_bits(tmp_path):
    timeline, out = receive(echo_from(4.1), record=tmp_path / "call", keep_seconds=3.8)
    timeline.close()
    command = (tmp_path / "call/replay.txt").read_text().split()
    subprocess.run([sys.executable, "-m", *command], cwd=tmp_path, check=True, capture_output=True)
    kept, again = (sf.read(tmp_path / name, dtype="int16")[0] for name in ("call/out.wav", "replay.wav"))
    assert np.array_equal(kept, again)
    assert kept[-RATE * 6 : -LAG].tobytes() == b"".join(out)[2 * (LAG - RATE * 6) :]
    last = sf.read(timeline.dump(tmp_path / "last") / "out.wav", dtype="int16")[0]
    assert np.array_equal(last, kept[-round(3.8 * RATE) :])


@pytest.mark.parametrize("first", [0, 2**32 - 30_000])
def test_spurts_with_timestamps_are_cancelled_and_never_wait(first):
    mic, sent = echo_from(0), [number for number in range(400) if number < 200 or number % 40 < 10]
    timeline, out = receive(mic, sent, lambda number: (first + number * PACKET) % 2**32)
    assert not held_seconds(out)[150:].any()
    assert ratio_db(mic.reshape(-1, PACKET)[sent[200:]], samples(b"".join(out[200:]))) > 25
    assert timeline.summary()["lost_seconds"] == pytest.approx(2.4)


@pytest.mark.parametrize(
    ("numbers", "stamp", "returned"),
    [
        pytest.param([*range(250), 251, 250, *range(252, 400)], lambda n: n * PACKET, 399, id="overtaken"),
        pytest.param([*range(250), 249, *range(250, 400)], lambda n: n * PACKET, 400, id="twice"),
        pytest.param(None, lambda n: n * PACKET + 8 * (n % 3), 400, id="rounded to milliseconds"),
        pytest.param(None, lambda n: n * PACKET + 10**9 * (n > 250), 400, id="a new count, ahead"),
        pytest.param(None, lambda n: n * PACKET + 10**9 * (n <= 250), 400, id="a new count, behind"),
        pytest.param(None, lambda n: 20 * n, 400, id="in milliseconds by mistake"),
        pytest.param(None, lambda n: n * PACKET if n % 2 else None, 400, id="only on some"),
    ],
)
def test_odd_timestamps_cost_no_echo(numbers, stamp, returned):
    _, out = receive(mic := echo_from(0), numbers, stamp, suppression="off")
    assert len(b"".join(out)) == returned * 2 * PACKET
    assert ratio_db(mic[-140 * PACKET :], samples(b"".join(out[-140:]))) > GONE_DB


@pytest.mark.parametrize("encoding", ["mulaw", "alaw"])
def test_g711_goes_in_and_comes_out(encoding):
    form, mic = RawFormat(encoding, RATE, 1), echo_from(0)
    mic[6 * RATE :] += (words := voice(2, -22, RATE))
    _, out = receive(mic, encode=form.encode, encoding=encoding)
    heard = form._decode(b"".join(out))
    assert len(heard) == len(mic)
    assert ratio_db(mic[RATE : 6 * RATE], heard[RATE : 6 * RATE]) > 25
    assert ratio_db(words[:-LAG], words[:-LAG] - heard[6 * RATE + LAG :]) > 10


def test_sources_are_mixed_and_stopped_one_by_one():
    call, music = Call(6), words(6, seed=1)
    call.at(0.1, call.phone.mix, music, 0.1)
    call.at(0.1, call.timeline.playback, music, 24000, source="music")
    call.speak(3, 1)
    call.at(3, call.timeline.playback, words(2), 24000)
    call.at(4, call.timeline.stop_playback)
    call.run()
    assert min(call.removed(3, 4), call.removed(4.3, 5.5)) > GONE_DB


def test_bad_input_is_refused_with_its_cause():
    with pytest.raises(ValueError, match="encoding is 'opus'; choose one of 's16le', 'mulaw', 'alaw'"):
        Timeline(encoding="opus")
    with pytest.raises(TypeError, match="convert them to mulaw"):
        Timeline(encoding="mulaw").capture(np.zeros(160, np.int16), RATE)
    with pytest.raises(TypeError, match="timestamp is '20'"):
        Timeline().capture(bytes(320), RATE, timestamp="20")
    timeline = Timeline()
    with pytest.raises(ValueError, match="8 sources have played"):
        for source in range(8):
            timeline.playback(bytes(320), RATE, source=source)
