"""`/call`, and how the server is guarded and operated."""

import asyncio
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
import soundfile as sf
from websockets import ConnectionClosed, InvalidStatus
from websockets.asyncio.client import connect as connect_async
from websockets.sync.client import connect

from echocancel.serving.options import read_token
from tests.agents.speakerphone import pcm, pieces, samples
from tests.serving.servers import FAR, MIC, RATE, paced, serving
from tests.signals import ratio_db

pytestmark = pytest.mark.slow  # Each starts a server, and talks to it in real time.

ROOT = Path(__file__).parents[2]
PACKET = b"m" + bytes(320)


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serving(tmp_path_factory.mktemp("server"), "--allow-origin", "https://good.example/") as started:
        yield started


def opened(server, query="rate=8000", **options):
    return connect(f"{server.url}/call?{query}", proxy=None, **options)


def refusal(server, query="rate=8000", **options):
    with pytest.raises(InvalidStatus) as raised, opened(server, query, **options):
        pass
    return raised.value.response.status_code, raised.value.response.body.decode()


def ask(call, kind):
    call.send(json.dumps({"type": kind}))
    return next_of(call, kind)


def next_of(call, kind):
    while isinstance(message := call.recv(20), bytes) or json.loads(message)["type"] != kind:
        pass
    return json.loads(message)


def answers(call):
    call.send(PACKET)
    return len(call.recv(20)) == 320


def test_a_call_is_cleaned_whole_recorded_logged_and_counted(tmp_path):
    async def call(url):
        async with connect_async(
            f"{url}/call?rate={RATE}&name=../a%1Bb", proxy=None, max_queue=None
        ) as socket:
            await socket.send(b"f" + pcm(FAR))
            async for _, packet in paced(pieces(pcm(MIC), 320)):
                await socket.send(b"m" + packet)
            await socket.send('{"type": "flush"}')
            await socket.send('{"type": "summary"}')
            out = b""
            while isinstance(message := await socket.recv(), bytes):
                out += message
            return samples(out), json.loads(message)

    with serving(tmp_path, "--record", tmp_path / "calls") as server:
        out, summary = asyncio.run(call(server.url))
        server.wait_for_metric('calls_total{status="cancelling"} 1.0')
        server.wait_for_metric("calls_open 0.0")
    assert len(out) == len(MIC)
    assert ratio_db(MIC, out) > 20
    assert [path.name for path in (tmp_path / "calls").iterdir()] == [summary["recording"]]
    assert sf.info(tmp_path / "calls" / summary["recording"] / "out.wav").duration >= 3
    assert r"serve '../a\x1bb': the call has ended: {" in server.log


def test_clear_drops_the_far_end_and_the_query_sets_the_encoding_and_the_engine(server):
    with opened(server, "rate=8000&far_rate=16000&encoding=alaw&gain_control=true&tail_ms=100") as call:
        for _ in range(3):  # Together they are over the limit.
            call.send(b"f" + bytes(16000 * 250))
            call.send('{"type": "clear"}')
        call.send(b"m" + b"\xd5" * 161)
        call.send('{"type": "flush"}')
        assert len(call.recv(20)) == 161


def test_a_warning_is_sent_as_it_arises(server):
    with opened(server) as call:
        call.send(b"m" + pcm((30 * np.tile(MIC, 2)).clip(-1, 1)))
        assert next_of(call, "warning")["code"] == "clipping"


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("", "rate is ''"),
        ("rate=8000.5", "rate is '8000.5'; give a number of Hz from 8000 to 96000"),
        ("rate=8000&far_rate=7", "far_rate is '7'"),
        ("rate=8000&encoding=opus", "encoding is 'opus'"),
        ("rate=8000&suppression=most", "suppression is 'most'"),
        ("rate=8000&gain_control=yes", "gain_control is 'yes'"),
        ("rate=8000&record=here", "there is no parameter 'record'"),
        (f"rate=8000&name={'a' * 201}", "limit of 200"),
    ],
)
def test_a_bad_query_is_refused_with_its_cause(server, query, cause):
    status, body = refusal(server, query)
    assert status == 400 and cause in body


@pytest.mark.parametrize(
    ("messages", "cause"),
    [
        (["{"], "is not known"),
        (["[" * 100_000], "is not known"),
        (['{"type": ["m"]}'], "is not known"),
        ([b""], "is not known"),
        ([b"m\0"], "give whole frames"),
        ([b"m" + bytes(16000 * 61)], "ahead of real time"),
        ([b"f" + bytes(16000 * 250)] * 3, "600 s ahead"),
    ],
)
def test_a_bad_message_ends_that_call_alone_with_an_error(server, messages, cause):
    with opened(server) as other, opened(server) as call:
        for message in messages:
            call.send(message)
        assert cause in next_of(call, "error")["message"]
        with pytest.raises(ConnectionClosed, match="1008"):
            call.recv(20)
        assert answers(other)


def test_a_message_or_a_queue_that_is_too_large_is_refused(server):
    with opened(server) as call, pytest.raises(ConnectionClosed):
        call.send(b"f" + bytes(5 << 20))
        call.recv(20)
    with opened(server, "rate=96000") as call:
        with suppress(ConnectionClosed):
            for _ in range(9):
                call.send(b"f" + bytes(4_000_000))
        assert "over 32 MB" in next_of(call, "error")["message"]


@pytest.mark.parametrize("frame", [b"\x89\x80\0\0\0\0", b"\x82\x81\0\0\0\0f"], ids=["pings", "messages"])
def test_a_flood_is_cut_off(server, frame):
    with opened(server) as other, opened(server, f"rate=8000&name=flood-{len(frame)}") as call:
        with suppress(OSError):
            call.socket.sendall(frame * 300_000)
        server.wait_for(f"flood-{len(frame)}': the call was dropped")
        assert answers(other)


def test_an_idle_call_gives_up_its_place_under_the_limit(tmp_path):
    with serving(tmp_path, "--idle-seconds", 1, "--max-calls", 1) as server:
        with opened(server) as call:
            assert refusal(server) == (503, "the server has its limit of 1 calls; try again later\n")
            assert "idle for 1 s" in next_of(call, "error")["message"]
        server.wait_for_metric("calls_open 0.0")
        with opened(server) as call:
            assert answers(call)


def test_only_allowed_web_pages_may_connect(server):
    assert refusal(server, origin="https://evil.example")[0] == 403
    with opened(server, origin="https://good.example") as call:
        assert answers(call)


@pytest.mark.parametrize("headers", [{"Host": "tunnel.example"}, {"X-Forwarded-For": "192.0.2.1"}])
def test_with_no_token_nothing_is_served_through_a_proxy(server, headers):
    assert server.get("/metrics", **headers)[0] == server.get("/call?rate=8000", **headers)[0] == 403
    assert server.get("/healthz", **headers)[0] == 200


def test_a_token_guards_calls_and_metrics_and_is_never_logged(tmp_path):
    (tmp_path / "token").write_bytes(b"\xef\xbb\xbfs3cret\r\n")
    with serving(tmp_path, "--token-file", tmp_path / "token") as server:
        assert server.get("/metrics")[0] == refusal(server, "rate=8000&token=s%C3%BC")[0] == 401
        assert server.get("/metrics", Authorization="Bearer s3cret")[0] == server.get("/healthz")[0] == 200
        with opened(server, "rate=8000&token=s3cret") as call:
            assert answers(call)
    assert "s3cret" not in server.log


@pytest.mark.parametrize("content", [b"", b" \n", b"two words", "word".encode("utf-16"), b"a" * 2000])
def test_a_token_file_that_cannot_be_one_is_refused(content, tmp_path):
    (tmp_path / "token").write_bytes(content)
    with pytest.raises(ValueError, match="one word"):
        read_token(tmp_path / "token")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--host", "192.0.2.1"], "it needs a token"),
        (["--twilio", "https://agent.example"], "--twilio takes the agent's address"),
        (["--workers", "0"], "--workers is 0"),
        (["--allow-origin", "*"], "give one with no path"),
        (["--tail-ms", "1"], "tail_ms is 1"),
        (["--record", __file__], "it is a file"),
    ],
)
def test_it_does_not_start_with_a_bad_option(options, cause):
    command = [sys.executable, "-m", "echocancel", "serve", "--port", "0", *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert done.returncode == 2 and cause in done.stderr


@pytest.mark.parametrize("workers", [1, 2])
def test_sigterm_lets_open_calls_finish_and_takes_no_new_one(workers, tmp_path):
    def refuses(server):
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", server.port)):
            return "no"
        return "yes"

    with serving(tmp_path, "--workers", workers) as server:
        with opened(server) as call:
            server.process.send_signal(signal.SIGTERM)
            server.wait_for("yes", refuses)
            assert answers(call)
        assert server.process.wait(20) == 0


def test_workers_share_their_limit_and_metrics_and_a_dead_one_is_replaced(tmp_path):
    def workers():
        return [
            child
            for child in psutil.Process(server.process.pid).children()
            if "spawn_main" in str(child.cmdline())
        ]

    with serving(tmp_path, "--workers", 2, "--max-calls", 2) as server, ExitStack() as calls:
        server.get("/healthz")
        for resting in workers():  # so that each gets one call
            resting.suspend()
            assert answers(calls.enter_context(opened(server)))
            resting.resume()
        assert refusal(server)[0] == 503
        server.wait_for_metric("calls_open 2.0")
        workers()[0].kill()
        server.wait_for("is replaced")
        server.wait_for_metric("calls_open 1.0")
        assert answers(calls.enter_context(opened(server)))


def test_the_node_example_cleans_the_sample_call(server, tmp_path):
    if not shutil.which("node"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Node is not installed")
    has_it = subprocess.check_output(["node", "-p", "typeof WebSocket"], text=True) == "function\n"
    ends = [ROOT / "samples" / f"call_{end}.wav" for end in ("far", "mic")]
    node = ["node"] if has_it else ["node", "--experimental-websocket"]
    command = [*node, ROOT / "docs/examples/client.mjs", *ends, tmp_path / "out.pcm", server.url]
    summary = json.loads(subprocess.check_output(command, timeout=120))
    mic, out = sf.read(ends[1])[0], samples((tmp_path / "out.pcm").read_bytes())
    assert len(out) == len(mic)
    assert summary["echo_removed_db"] > 25
