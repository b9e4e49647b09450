"""A LiveKit room with no server.

The microphone is a real track, read by a real `rtc.AudioStream`. The room's `rtc.AudioSource` is replaced,
because the real one keeps real time.
"""

import asyncio
import itertools
from contextlib import asynccontextmanager
from types import SimpleNamespace
from unittest import mock

from livekit import rtc
from livekit.rtc._utils import RingQueue

from tests.agents.frameworks.virtual_time import now, until
from tests.agents.speakerphone import Ear, Speakerphone, pcm, pieces, samples

RATE = 24000
TICK_SECONDS, TICK_PHASE = 0.01, 0.0063  # the source's ticks fall between the adapter's
Source, put_event, close_stream = rtc.AudioSource, RingQueue.put, rtc.AudioStream.aclose


def frame_of(data, channels=1, rate=RATE):
    return rtc.AudioFrame(data, rate, channels, len(data) // (2 * channels))


class PacedSource(Source):
    """Sends a block at each tick, and makes a writer wait while its queue is over the limit."""

    def __init__(self, sample_rate, num_channels, queue_size_ms):
        super().__init__(sample_rate, num_channels, queue_size_ms)
        self.blocks, self._most_blocks, self._empty_at = [], queue_size_ms // 10, 0
        self.ticked = asyncio.Event()

    @property
    def queued_duration(self):
        return max(self._empty_at - now(), 0)

    async def capture_frame(self, frame):
        self._empty_at = max(self._empty_at, now()) + frame.duration
        self.blocks += pieces(bytes(frame.data), 2 * self.num_channels * self.sample_rate // 100)
        while len(self.blocks) > self._most_blocks:
            self.ticked.clear()
            await self.ticked.wait()

    def clear_queue(self):
        self.blocks, self._empty_at = [], 0

    async def wait_for_playout(self):
        await until(self._empty_at)


class Call(rtc.Room):
    name, local_participant, remote_participants = "test", None, None
    audio_features = ()

    def __init__(self, seconds, **network):
        super().__init__()
        self.phone, self._network = Speakerphone(seconds, RATE, RATE), network
        self.raw, self.heard = Ear(), Ear()
        self.local_participant = mock.AsyncMock(identity="agent", track_publications={})
        del self.local_participant.add_rpc_interceptor
        self._caller = mock.Mock(identity="caller", sid="PA_1", attributes={}, track_publications={})
        self._caller.kind, self._caller._info.client_protocol = (
            rtc.ParticipantKind.PARTICIPANT_KIND_STANDARD,
            0,
        )
        self.remote_participants, self._outputs, self._delivery = {"caller": self._caller}, [], None
        self._publish()

    def isconnected(self):
        return True

    def _publish(self):
        self._mic = Source(RATE, 1, queue_size_ms=0)
        track = rtc.LocalAudioTrack.create_audio_track("mic", self._mic)
        source = rtc.TrackSource.SOURCE_MICROPHONE
        self._publication = SimpleNamespace(
            sid=f"TR_{now()}", track=track, source=source, audio_features=self.audio_features
        )
        self._caller.track_publications = {self._publication.sid: self._publication}

    def reconnect(self):
        self.emit("track_unsubscribed", self._publication.track, self._publication, self._caller)
        self._publish()
        self.emit("track_subscribed", self._publication.track, self._publication, self._caller)

    def _make_output(self, *args, **keywords):
        self._outputs.append(PacedSource(*args, **keywords))
        return self._outputs[-1]

    async def _play(self):
        for tick in itertools.count():
            await until(sent := TICK_PHASE + tick * TICK_SECONDS)
            for output in self._outputs:
                if output.blocks and output.sample_rate == RATE:
                    self.phone.play(output.blocks.pop(0), sent, output.num_channels)
                elif output.blocks:  # background audio, at twice the rate
                    self.phone.mix(pcm(samples(output.blocks.pop(0))[::2]), sent)
                output.ticked.set()

    async def _talk(self):
        loop = asyncio.get_running_loop()
        for arrival, part in self.phone.arrivals(50, **self._network):
            await until(arrival)
            self.raw.hear(now(), packet := self.phone.record(part))
            await loop.hold_clock_for(asyncio.create_task(self._deliver(packet)))

    async def _deliver(self, packet):
        self._delivery = asyncio.Future()
        for block in pieces(packet, len(packet) // 5):
            await self._mic.capture_frame(frame_of(block))
        await self._delivery

    @asynccontextmanager
    async def connected(self):
        """Yield the task that ends with the caller's last packet."""

        def overhear(queue, event):
            put_event(queue, event)
            if isinstance(event, rtc.AudioFrameEvent):
                self.heard.hear(now(), event.frame.data)
                self._delivery.set_result(None)

        async def close(stream):
            await asyncio.get_running_loop().hold_clock_for(asyncio.create_task(close_stream(stream)))

        with (
            mock.patch.object(rtc, "AudioSource", self._make_output),
            mock.patch.object(rtc.AudioStream, "aclose", close),
            mock.patch.object(RingQueue, "put", overhear),
        ):
            playing, talking = asyncio.create_task(self._play()), asyncio.create_task(self._talk())
            yield talking
            playing.cancel()
