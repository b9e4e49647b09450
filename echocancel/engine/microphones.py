"""One signal path for each microphone, of either profile, driven as one."""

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
from echocancel.engine.config import Config
from echocancel.engine.line.profile import Line
from echocancel.engine.reach.distant_echo import DistantEcho
from echocancel.engine.room.profile import Room
from echocancel.engine.stages.filter_bank import hop_for
from echocancel.engine.stages.gain_control import GainControl
from echocancel.engine.stages.history import BROKEN, OUTGROWN
from echocancel.engine.stages.pcm import FLOAT32
from echocancel.engine.state_file import Learned
from echocancel.engine.stats import Stats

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


class Microphones:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.paths = [_PROFILES[config.profile](config) for _ in range(config.mic_channels)]
        self.bad_samples = 0
        self._distant_echo = DistantEcho(config)
        hop = hop_for(config.sample_rate)
        self._gain = GainControl(hop, config.mic_channels) if config.gain_control else None
        self._most_frames = sys.maxsize if self._gain is None else self._gain.max_frames

    def process(self, far: ndarray, mic: ndarray) -> ndarray:
        """Take float32. Return (frames,) for one microphone, and (frames, channels) for several."""
        watch, frames = self._distant_echo, len(mic)
        if frames > watch.until_tick or frames > self._most_frames:
            return self._in_parts(far, mic)
        watch.note(far, mic)
        if len(self.paths) == 1:
            out = empty(frames, FLOAT32)
            if result := self.paths[0].process.run(far, mic, out):
                self._mend(0, result, far, mic, out)
        else:
            out = self._run_each(far, mic)
        if not watch.until_tick:
            watch.tick(self.paths[0].stats(), self.paths[0].echo_path)
        if self._gain is not None:
            hops = self._gain.hops_in(frames)
            cues = [cast(Room, path).take_cues(hops) for path in self.paths]
            self._gain.apply(reduce(np.maximum, cues), out)
        return out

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
        """Return new ones that know the room and the voice's level, as drift had placed it `frames` ago."""
        twin = Microphones(self._config)
        for theirs, ours in zip(twin.paths, self.paths, strict=True):
            learned = ours.learned()
            if "drift" in learned and learned["delay_samples"] >= 0:
                slide = min(
                    learned["drift"] * frames, max(learned["offset_samples"], 0), learned["delay_samples"]
                )
                learned |= {name: learned[name] - slide for name in ("offset_samples", "delay_samples")}
            theirs.restore(learned)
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
                path.lengthen_history()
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
