"""Follows what a LiveKit agent plays: its session's audio output, and the room's background audio.

It wraps methods of the objects that are already in use, so speech that has begun does not go around it. In a
room those are the tracks' audio sources, which get exactly what is sent, whatever pauses or interrupts it.
"""

import math
import weakref
from collections.abc import Awaitable, Callable, Hashable, Iterator
from functools import partial, wraps
from typing import Any

from livekit import rtc
from livekit.agents import BackgroundAudioPlayer
from livekit.agents.voice import io

from echocancel.agents._guard import Guard
from echocancel.agents._steady_clock import loop_time

TICKS_PER_SECOND = 100  # WebRTC moves audio in blocks of 10 ms

_players = weakref.WeakKeyDictionary[BackgroundAudioPlayer, "weakref.ref[rtc.Room]"]()  # that have started
_taps = weakref.WeakSet["Tap"]()


class Tap:
    """`on_speech` is called for each frame of the session's, and `on_detached` when it lets its output go."""

    def __init__(self, guard: Guard, on_speech: Callable[[], None], on_detached: Callable[[], None]) -> None:
        self.is_attached = False
        self._guard, self._on_speech, self._on_detached = guard, on_speech, on_detached
        self._followed = weakref.WeakSet[Any]()
        self._output: io.AudioOutput | None = None
        self._room: rtc.Room | None = None

    def follow(self, output: io.AudioOutput) -> None:
        self._guard.has_tap = self.is_attached = True
        if self._output is None or self._output not in chain(output):  # on_enter may run many times
            self._output = output
            self._follow_sink()
            _wrap(output, "capture_frame", self._pass_on)
            _wrap(output, "on_attached", partial(self._note_attachment, output, True))
            _wrap(output, "on_detached", partial(self._note_attachment, output, False))

    def _follow_sink(self) -> None:
        """The end of the chain plays the audio. An avatar may take its place at any time."""
        *_, sink = chain(self._output)
        if source := getattr(sink, "_audio_source", None):
            self._follow_track(source, None, "clear_queue", source.queued_duration)
        else:
            self._follow_track(sink, None, "clear_buffer", 0.0)
        if self._room is None and (room := getattr(sink, "_room", None)) is not None:
            self._room = room
            _taps.add(self)
            self.follow_players()

    def follow_players(self) -> None:
        with self._guard.reporting(
            "could not tap the background audio, so the echo of it stays", "echo_left"
        ):
            for player, room in list(_players.items()):
                if room() is self._room:
                    source = player._audio_source
                    self._follow_track(source, id(source), "clear_queue", source.queued_duration)

    def _follow_track(self, track: Any, source: Hashable, clear: str, queued_seconds: float) -> None:
        if track not in self._followed:
            self._followed.add(track)
            _wrap(track, "capture_frame", partial(self._play, source, loop_time() + queued_seconds))
            _wrap(track, clear, partial(self._clear, source))

    async def _pass_on(self, capture: Callable[[Any], Awaitable[None]], frame: rtc.AudioFrame) -> None:
        self._on_speech()
        self._follow_sink()
        await capture(frame)

    async def _play(
        self,
        source: Hashable,
        free_at: float,
        capture: Callable[[Any], Awaitable[None]],
        frame: rtc.AudioFrame,
    ) -> None:
        """`free_at` is the end of what was queued before the tap came."""
        start = max(loop_time(), free_at)
        if (
            self._guard.unplayed_seconds(source) <= 0
        ):  # A start waits for a tick, so starts lie whole ticks apart.
            start = math.ceil(start * TICKS_PER_SECOND) / TICKS_PER_SECOND
        self._guard.play(frame.data, frame.sample_rate, frame.num_channels, source, start)
        await capture(frame)

    def _clear(self, source: Hashable, clear: Callable[[], None]) -> None:
        self._guard.stop_playback(source)
        clear()

    def _note_attachment(self, output: io.AudioOutput, attached: bool, tell: Callable[[], None]) -> None:
        tell()
        if output is self._output:
            self.is_attached = attached
            if not attached:
                self._on_detached()


def chain(output: io.AudioOutput | None) -> Iterator[io.AudioOutput]:
    while output is not None:
        yield output
        output = output.next_in_chain


def _wrap(owner: object, name: str, wrapper: Callable[..., Any]) -> None:
    setattr(owner, name, partial(wrapper, getattr(owner, name)))


def _announcing(start: Callable[..., Awaitable[None]]) -> Callable[..., Awaitable[None]]:
    """Neither a session nor a room knows of a player, so the class tells the taps when one starts."""

    @wraps(start)
    async def announce(player: BackgroundAudioPlayer, *, room: rtc.Room, **options: Any) -> None:
        _players[player] = weakref.ref(room)
        for tap in list(_taps):
            tap.follow_players()
        await start(player, room=room, **options)

    return announce


BackgroundAudioPlayer.start = _announcing(BackgroundAudioPlayer.start)
