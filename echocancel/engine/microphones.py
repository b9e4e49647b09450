"""One signal path for each channel of the output, of either profile, driven as one."""

import copy
import logging
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from typing import Any, Protocol, cast

import numpy as np
from numpy import empty, ndarray

from echocancel._limits import LOUDEST
from echocancel._native.border import Bound
from echocancel._stats import Stats
from echocancel.engine.config import Config
from echocancel.engine.line.profile import Line
from echocancel.engine.reach.distant_echo import DistantEcho
from echocancel.engine.reach.far_delay import FarDelay, lag_for
from echocancel.engine.room.profile import Room
from echocancel.engine.stages.filter_bank import hop_for
from echocancel.engine.stages.gain_control import GainControl
from echocancel.engine.stages.history import BROKEN, OUTGROWN
from echocancel.engine.stages.pcm import FLOAT32
from echocancel.engine.state_file import Learned

_log = logging.getLogger("echocancel")


class Profile(Protocol):
    """The whole signal path for one microphone."""

    latency_samples: int

    process: Bound[Any]
    """Fills `out` (frames,) from `far` (frames, channels) and `mic` (frames,), and counts the bad samples.

    It may stop early, and return BROKEN or OUTGROWN plus the frames that it has done.
    """

    def far_shortfall(self) -> int:
        """Return the frames of far end that `feed_far` should be given, to keep it ahead of its echo."""

    def feed_far(self, far: np.ndarray) -> None:
        """Take in far-end frames that have no microphone frames to go with them, in whole hops."""

    def stats(self) -> Stats: ...

    def echo_path(self, channel: int = 0) -> np.ndarray:
        """Return the impulse response from that channel of the far end."""

    def learned(self) -> Learned:
        """Return copies of what the next call in this room should start from."""

    def restore(self, learned: Learned) -> None:
        """Start from `learned`, whose shapes and types are right. Raise ValueError if a value is not."""


_PROFILES: dict[str, Callable[[Config], Profile]] = {"room": Room, "line": Line}


def _later(room: Learned, samples: float) -> Learned:
    """The same room with its echo that much later, if it has one."""
    if room["delay_samples"] < 0:
        return room
    offset, delay = room["offset_samples"] + samples, max(room["delay_samples"] + samples, 0.0)
    return room | {"offset_samples": np.array(offset), "delay_samples": np.array(delay)}


def _padded(weights: ndarray, taps: int) -> ndarray:
    return np.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, taps - weights.shape[-1])])


class Microphones:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.paths = [_PROFILES[config.profile](config) for _ in range(config.out_channels)]
        self.bad_samples = 0
        self._lag_far_end(0)
        hop = hop_for(config.sample_rate)
        self._gain = GainControl(hop, config.out_channels) if config.gain_control else None
        self._most_frames = sys.maxsize if self._gain is None else self._gain.max_frames

    def _lag_far_end(self, frames: int) -> None:
        self._far_delay = FarDelay(frames, self._config.far_channels) if frames else None
        self._lag_ms = 1000 * frames / self._config.sample_rate
        self._distant_echo = DistantEcho(self._config, self._lag_ms)

    def process(self, far: ndarray, mic: ndarray) -> ndarray:
        """Take float32. Return (frames,) for one microphone, and (frames, channels) for several."""
        watch, frames = self._distant_echo, len(mic)
        if frames > watch.until_tick or frames > self._most_frames:
            return self._in_parts(far, mic)
        try:
            watch.note(far, mic)
            if self._far_delay is not None:
                far = self._far_delay.delayed(far)
            if len(self.paths) == 1:
                out = empty(frames, FLOAT32)
                if result := self.paths[0].process.run(far, mic, out):
                    self._mend(0, result, far, mic, out)
            else:
                out = self._run_each(far, mic)
            if not watch.until_tick:
                self._tick()
        except BaseException:  # After Ctrl-C the watch may have seen more of one end than of the other.
            self._distant_echo = DistantEcho(self._config, self._lag_ms)
            raise
        if self._gain is not None:
            hops = self._gain.hops_in(frames)
            cues = [cast(Room, path).take_cues(hops) for path in self.paths]
            self._gain.apply(reduce(np.maximum, cues), out)
        return out

    def _tick(self) -> None:
        """Follow an echo that the watch has found beyond the filters' reach, if it comes after its cause."""
        engine = self.paths[0].stats()
        self._distant_echo.tick(engine, self.paths[0].echo_path)
        delay_ms = self._distant_echo.delay_ms(engine)
        if delay_ms is not None and delay_ms > 0 and (frames := lag_for(delay_ms, self._config)) is not None:
            self._lag_far_end(frames)

    def freeze(self, frozen: bool) -> None:
        for path in self.paths:
            cast(Room, path).freeze(frozen)

    def feed_far(self, far: ndarray) -> None:
        far = far if self._far_delay is None else self._far_delay.delayed(far)
        for path in self.paths:
            path.feed_far(far)

    def echo_path(self, mic: int = 0, channel: int = 0) -> ndarray:
        return np.pad(self.paths[mic].echo_path(channel), (self._config.samples(self._lag_ms), 0))

    def learned(self) -> list[Learned]:
        """Its delays count from the far end as it is given."""
        rooms = [_later(path.learned(), self._config.samples(self._lag_ms)) for path in self.paths]
        taps = max(room["weights"].shape[-1] for room in rooms)  # Not every microphone's tail may have grown.
        return [room | {"weights": _padded(room["weights"], taps)} for room in rooms]

    def expected(self, taps: int) -> Learned:
        """Return arrays like those that each of these new microphones can start from, given their `taps`."""
        first = self.paths[0]
        if self._config.tail_grows and taps > first.learned()["weights"].shape[-1]:
            cast(Room, first).grow(long_tail=True)
        return first.learned()

    def restore(self, rooms: list[Learned]) -> None:
        """An echo that the watch had to find is followed from the start."""
        config, frames = self._config, 0
        if found := [room for room in rooms if room["delay_samples"] >= 0]:
            delay, offset = (
                min(float(room[name]) for room in found) for name in ("delay_samples", "offset_samples")
            )
            if lag := lag_for(1000 * delay / config.sample_rate, config):
                frames = int(np.clip(lag, offset - config.samples(config.max_delay_ms), max(offset, 0)))
        for path, room in zip(self.paths, rooms, strict=True):
            path.restore(_later(room, -frames))
        self._lag_far_end(frames)

    def _in_parts(self, far: ndarray, mic: ndarray) -> ndarray:
        """Reviews fall on fixed frames, so that their verdicts do not depend on the sizes of the chunks."""
        parts = list[ndarray]()
        while len(mic):
            frames = min(self._distant_echo.until_tick, self._most_frames)
            parts.append(self.process(far[:frames], mic[:frames]))
            far, mic = far[frames:], mic[frames:]
        return np.concatenate(parts)

    def stats(self, far_underruns: int) -> Stats:
        """The first microphone's figures, with what is known of them all."""
        each = [path.stats() for path in self.paths]
        delay_ms = self._distant_echo.delay_ms(each[0])
        if self._far_delay is not None:
            lagged_ms = None if each[0].delay_ms is None else each[0].delay_ms + self._lag_ms
            status = "searching" if self._far_delay.is_filling else each[0].status
            each[0] = replace(each[0], delay_ms=lagged_ms, status=status)
        if each[0].far_late and (delay_ms or 0) >= 0:  # It may be only the near voice, coming back.
            each[0] = replace(each[0], status="searching", delay_ms=None, far_late=False)
        if (len(each), delay_ms, self._gain, self.bad_samples, far_underruns) == (1, None, None, 0, 0):
            return each[0]  # There is nothing to add, as in most calls.
        return replace(
            each[0],
            status=each[0].status if delay_ms is None else "uncancelled",
            uncancelled_delay_ms=delay_ms,
            far_late=delay_ms is not None and delay_ms < 0,
            near_active=any(stats.near_active for stats in each),
            near_probability=max(stats.near_probability for stats in each),
            gain_db=0.0 if self._gain is None else self._gain.gain_db,
            bad_samples=self.bad_samples,
            far_underruns=far_underruns,
        )

    def rewound(self, frames: int) -> "Microphones":
        """Return new ones that know the room, as drift had placed it `frames` ago, and its levels."""
        twin, rooms = Microphones(self._config), self.learned()
        slides = (
            min(float(room.get("drift", 0)) * frames, max(float(room["offset_samples"]), 0)) for room in rooms
        )
        twin.restore([_later(room, -slide) for room, slide in zip(rooms, slides, strict=True)])
        for new, old in zip(twin.paths, self.paths, strict=True):
            if isinstance(new, Room):
                new.take_background(cast(Room, old))
        if self._gain is not None:
            twin._gain = copy.deepcopy(self._gain)
            twin._gain.start_hop()
        return twin

    def _run_each(self, far: ndarray, mic: ndarray) -> ndarray:
        outs = empty(mic.shape[::-1], FLOAT32)
        for index, (heard, out) in enumerate(zip(mic.T, outs, strict=True)):
            self._mend(index, self.paths[index].process.run(far, heard, out), far, heard, out)
        return np.ascontiguousarray(outs.T)

    def _mend(self, index: int, result: int, far: ndarray, mic: ndarray, out: ndarray) -> None:
        """Act on a path's `result`: count its bad samples, and finish its work if it has stopped early."""
        while result >= BROKEN:
            path, done = self.paths[index], result % BROKEN
            if result >= OUTGROWN and isinstance(path, Room):
                path.grow()
            else:
                _log.warning("The canceller's state stopped being finite, so it is learning the room afresh.")
                self.paths[index] = _PROFILES[self._config.profile](self._config)
                np.nan_to_num(out[:done], copy=False, posinf=0, neginf=0)
            if bad := sum(int(np.sum(~(np.abs(end[:done]) <= LOUDEST))) for end in (far, mic)):
                self.count_bad(bad)
            far, mic, out = far[done:], mic[done:], out[done:]
            result = self.paths[index].process.run(far, mic, out)
        if result:
            self.count_bad(result)

    def count_bad(self, count: int) -> None:
        if not self.bad_samples:
            _log.warning(
                "Samples that are NaN, infinite or beyond +-%g are replaced with silence. "
                "Float audio has full scale at 1.0: divide 16-bit values by 32768.",
                LOUDEST,
            )
        self.bad_samples += count
