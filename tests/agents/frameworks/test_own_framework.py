import runpy
from pathlib import Path

import soundfile as sf

from tests.agents.frameworks.virtual_time import now, require, run, until
from tests.agents.speakerphone import Speakerphone, samples, words
from tests.signals import removed

require("websockets")

EXAMPLE = Path(__file__).parents[3] / "docs" / "examples" / "own_framework.py"


class Socket:
    id, phone = "caller", Speakerphone(4)

    async def send(self, data):
        self.phone.play(data, now())

    async def __aiter__(self):
        for arrival, part in self.phone.arrivals():
            await until(arrival)
            yield self.phone.record(part)


def test_the_example_records_the_caller_without_the_echo(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sf.write("speech.wav", samples(words(4)), 24000)
    run(runpy.run_path(EXAMPLE)["call"](Socket()))
    assert removed(Socket.phone.mic, sf.read("caller.wav")[0], 2, 3.8) > 30
