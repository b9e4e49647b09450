"""The audio process's work: take commands, feed the loudspeaker, clean the microphone, tell the host."""

import gc
import math
import threading
import time
from collections import deque
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from echocancel.calls.log import CallLog
from echocancel.calls.monitor import Monitor
from echocancel.calls.recorder import Recorder
from echocancel.calls.session_files import Session
from echocancel.calls.session_folder import SessionFolder
from echocancel.engine.hindsight.first_echo import FirstEchoHold
from echocancel.engine.resume import settings_of
from echocancel.live import pulse
from echocancel.live.audio.device_plan import DevicePlan, make_engine, plan_devices
from echocancel.live.audio.levels import Levels
from echocancel.live.audio.streams import Streams, lost_device
from echocancel.live.blocks import Block, silence
from echocancel.live.config import LiveConfig
from echocancel.live.devices import PULSE_KINDS, Device, choose, list_devices
from echocancel.live.messages import Message, Sender

_ENGINE_SETTINGS = (
    "sample_rate",
    "far_channels",
    "mic_channels",
    "out_channels",
    "latency_samples",
    "suppression",
)
_MAX_BACKLOG = 3_000  # messages for a host that is frozen: 30 s of 10 ms periods
_CLOSE_SECONDS = 1.5  # PortAudio never returns from closing a stream whose server has died
_ROLL_CALL_SECONDS = 2.0
_WRITE_SECONDS = 2.0  # for the recording's end. Once its host has gone, this process has only a few.


class CleaningLoop:
    """One session. `cleanup` gets whatever must be undone, however it ends."""

    def __init__(self, config: LiveConfig, host: Sender, cleanup: ExitStack) -> None:
        self._config, self._host = config, host
        plan = plan_devices(config)
        self._engine, self._start_state = make_engine(config, plan)
        self._first_echo = FirstEchoHold(self._engine, config.holds_first_echo)
        if config.virtual_mic:
            cleanup.enter_context(
                pulse.virtual_microphone(self._engine.sample_rate, self._engine.out_channels)
            )
            plan = replace(plan, out=choose(list_devices(), pulse.VIRTUAL_SINK, "output"))
        self._plan: DevicePlan = plan
        self._streams = Streams(plan, self._engine, config.buffer_ms)
        cleanup.callback(self._close_streams)
        self._levels = Levels(self._engine.sample_rate)
        self._log = CallLog("LiveCanceller", config.name)
        self._monitor = Monitor("live", self._log if config.logs_faults else None)
        self._recorder: Recorder | None = None
        self._limit = (
            math.inf if config.seconds is None else math.ceil(config.seconds * self._engine.sample_rate)
        )
        self._frames = self._unsent_frames = self._commands_taken = self._dropouts_at_start = 0
        self._vanished: Device | None = None

    def run(self, commands: deque[Message], ending: threading.Event) -> None:
        gc.freeze()  # a full collection would hold the GIL for several periods
        threading.Thread(target=self._call_the_roll, daemon=True).start()
        self._streams.start()
        try:
            while not ending.is_set() and self._frames < self._limit:
                self._streams.wait()
                if self._vanished is not None:
                    raise lost_device(self._vanished)
                self._feed_loudspeaker(commands)
                far, mic = self._streams.sync.take()
                frames = int(min(len(mic), self._limit - self._frames))
                if frames:
                    self._clean(far[:frames], mic[:frames])
        finally:
            self._finish()

    def _feed_loudspeaker(self, commands: deque[Message]) -> None:
        player, now = self._streams.player, time.monotonic()
        if player is None:
            return
        for _ in range(len(commands)):
            kind, fields, samples = commands.popleft()
            if kind == "play":
                chunk = np.frombuffer(samples, fields["dtype"]).reshape(-1, fields["channels"])
                player.add(chunk, fields["rate"], now)
            elif kind == "pause":
                player.paused = fields["paused"]
            else:
                self._host.send("stopped", command=self._commands_taken + 1, seconds=player.stop())
            self._commands_taken += 1
        player.top_up(now)

    def _clean(self, far: Block, mic: Block) -> None:
        if self._frames == 0:
            self._start_recording()
            self._announce()
        newest, out = self._first_echo.process(far, mic)
        if self._streams.outlet is not None:
            self._streams.outlet.push(newest)
        self._frames += len(mic)
        stats = self._first_echo.stats
        self._levels.update(far, mic, newest)
        if self._recorder is not None:
            self._recorder.write(far.copy(), mic.copy(), out.copy())
        self._monitor.note(self._engine, mic.copy())
        if self._host.backlog >= _MAX_BACKLOG:
            self._unsent_frames += len(out)
            return
        self._host.send(
            "audio",
            (np.hstack([out, far, mic]) if self._config.send_inputs else out).tobytes(),
            commands_taken=self._commands_taken,
            queued_seconds=self._streams.player.queued_seconds if self._streams.player else 0.0,
            skipped_frames=self._unsent_frames,
            stats={
                **vars(stats),
                **self._levels.dbfs,
                "drift_ppm": stats.drift_ppm - 1e6 * self._streams.sync.far.resampler.trim,
                "seconds": self._frames / self._engine.sample_rate,
                "dropouts": self._streams.dropouts - self._dropouts_at_start,
                "warnings": [str(found) for found in self._monitor.present],
            },
        )
        self._unsent_frames = 0

    def _start_recording(self) -> None:
        """It starts only once audio flows, so devices that fail to open leave no empty recording."""
        if self._config.record is not None:
            holds = self._config.holds_first_echo
            session = Session(self._engine, settings_of(self._engine), self._start_state, holds=holds)
            self._recorder = Recorder(session, SessionFolder(Path(self._config.record), self._log), self._log)

    def _announce(self) -> None:
        self._dropouts_at_start = self._streams.dropouts  # they stumble as they start
        plan = self._plan
        self._host.send(
            "ready",
            mic=str(plan.mic),
            far=str(plan.far),
            out=plan.out and str(plan.out),
            plays=self._streams.player is not None,
            **{name: getattr(self._engine, name) for name in _ENGINE_SETTINGS},
        )

    def _finish(self) -> None:
        if not self._frames:
            return
        engine = self._engine
        try:
            if self._config.state is not None:
                engine.save(self._config.state)
        finally:
            tail = self._first_echo.finish()
            self._host.send("tail", tail.tobytes())
            if self._recorder is not None:
                self._recorder.write(silence(0, engine.far_channels), silence(0, engine.mic_channels), tail)
                self._recorder.finish()
                self._recorder.wait(_WRITE_SECONDS)

    def _close_streams(self) -> None:
        closing = threading.Thread(target=self._streams.close, daemon=True)
        closing.start()
        closing.join(_CLOSE_SECONDS)

    def _call_the_roll(self) -> None:
        """When a device of a sound server is unplugged, the server moves its streams and tells nobody."""
        plan = self._plan
        used = [d for d in (plan.mic, plan.far, plan.out, plan.speaker) if d and d.pulse_name]
        while used and self._vanished is None:
            time.sleep(_ROLL_CALL_SECONDS)
            with suppress(OSError):  # a server that has died stops the callbacks too
                present = {found.name for kind in PULSE_KINDS.values() for found in pulse.endpoints(kind)}
                self._vanished = next((device for device in used if device.pulse_name not in present), None)
