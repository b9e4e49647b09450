import base64
import json
import threading

import numpy as np
import pytest
import soundfile
import soxr

from tests.live.programs import ROOT, finish, python, small_room
from tests.signals import noise, ratio_db, speech, voice

EXAMPLES, RATE = ROOT / "docs" / "examples", 16_000


def run_example(name, *arguments, cwd):
    with python(EXAMPLES / name, *arguments, cwd=cwd) as example:
        status, printed = finish(example)
    assert status == 0, printed
    return printed


@pytest.mark.parametrize("name", ["agent.py", "own_callback.py"])
def test_examples_are_under_30_lines(name):
    assert len((EXAMPLES / name).read_text().splitlines()) < 30


def test_the_agent_stops_for_a_voice_and_not_for_its_own(jack, tmp_path):
    rng = np.random.default_rng(0)
    soundfile.write(tmp_path / "reply.wav", np.tile(speech(rng, 5), 3), RATE)
    near = np.r_[np.zeros(5 * RATE // 2), np.tile(speech(rng, 5), 3)]
    with jack.room(small_room(rng), near + noise(rng, len(near), -75)) as track:
        assert "Interrupted" in run_example("agent.py", "reply.wav", "room", cwd=tmp_path)
        assert 2.5 < len(np.trim_zeros(track("speaker"))) / RATE < 14


ITEMS = "heard", "interrupted", "unheard"


def mock_service(connection, reply, events):
    """Sends its reply at once, reports 100 ms of loud input as speech, and hangs up on two other events."""
    connection.send(json.dumps({"type": "error", "error": {"message": "no such voice"}}))
    for item, audio in zip(ITEMS, np.split(np.int16(32767 * reply), [24_000, 17 * 24_000]), strict=True):
        for chunk in np.array_split(audio, 20):
            delta = {
                "response_id": "reply",
                "item_id": item,
                "delta": base64.b64encode(chunk.tobytes()).decode(),
            }
            connection.send(json.dumps({"type": "response.output_audio.delta", **delta}))
    loud_blocks = 0
    for event in map(json.loads, connection):
        if event["type"] != "input_audio_buffer.append":
            events.append(event)
            if len(events) == 2:
                return
            continue
        block = np.frombuffer(base64.b64decode(event["audio"]), np.int16)
        loud_blocks = loud_blocks + 1 if block.std() > 300 else 0
        if loud_blocks == 5:
            connection.send(json.dumps({"type": "input_audio_buffer.speech_started"}))


def test_the_realtime_client_tells_its_service_how_much_was_heard(jack, tmp_path):
    serve = pytest.importorskip("websockets.sync.server").serve
    rng, events = np.random.default_rng(0), []
    reply = soundfile.read(ROOT / "samples/call_far.wav")[0][: 3 * RATE]
    reply = np.tile(soxr.resample(reply, RATE, 24_000), 6) + noise(rng, 18 * 24_000, -70)
    near = np.r_[np.zeros(2 * RATE), voice(16, -24)]
    with (
        serve(lambda connection: mock_service(connection, reply, events), "127.0.0.1", 0) as server,
        jack.room(small_room(rng), near + noise(rng, len(near), -75)) as track,
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        printed = run_example(
            "realtime_client.py", f"ws://127.0.0.1:{server.socket.getsockname()[1]}", "room", cwd=tmp_path
        )
        played_ms = 1000 * np.count_nonzero(track("speaker")) / RATE
    assert 2000 < played_ms < 17_000
    assert {(event["type"], event["content_index"]) for event in events} == {
        ("conversation.item.truncate", 0)
    }
    heard = {event["item_id"]: event["audio_end_ms"] for event in events}
    assert heard == {"unheard": 0, "interrupted": pytest.approx(played_ms - 1000, abs=40)}
    assert "no such voice" in printed


def test_the_engine_runs_in_ones_own_callback(jack, tmp_path):
    rng = np.random.default_rng(0)
    soundfile.write(tmp_path / "far.wav", speech(rng, 2), RATE)
    with jack.room(small_room(rng)) as track:
        run_example("own_callback.py", "far.wav", "out.wav", "room", cwd=tmp_path)
        mic = np.trim_zeros(track("mic"))
    assert ratio_db(mic[RATE : 2 * RATE], soundfile.read(tmp_path / "out.wav")[0][-RATE:]) > 10
