"""The room profile's loop: for each 5 ms hop, align the far end, subtract its echo, and suppress the rest."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import entry, inlined
from echocancel.engine.config import Config, example_config
from echocancel.engine.room.alignment import Alignment, align, follow_drift, new_alignment, slide
from echocancel.engine.room.echo_watch import EchoWatch, new_echo_watch, watch
from echocancel.engine.room.framing import Framing, analyse_ends, exchange, missing, new_framing, synthesise
from echocancel.engine.room.levels import Levels, new_levels, track_levels
from echocancel.engine.room.meter import Meter, far_is_alone, measure, new_meter
from echocancel.engine.room.subtractor import Subtractor, new_subtractor, subtract
from echocancel.engine.room.suppressor.gains import Suppressor, listen, new_suppressor, suppress
from echocancel.engine.room.voice_guard import VoiceGuard, guard, new_voice_guard
from echocancel.engine.stages.delay_search import new_delay_search
from echocancel.engine.stages.filter_bank import bin_count, new_filter_bank
from echocancel.engine.stages.history import append
from echocancel.filters.subband import GROUP

_DRIFT_REACH_MS = 2000  # history beyond max_delay_ms: an hour at 500 ppm adds 1800 ms to the delay


class Stages(NamedTuple):
    framing: Framing
    alignment: Alignment
    levels: Levels
    subtractor: Subtractor
    watch: EchoWatch
    guard: VoiceGuard
    suppressor: Suppressor
    meter: Meter


def new_stages(config: Config) -> Stages:
    rate, channels = config.sample_rate, config.far_channels
    bank = new_filter_bank(rate)
    hop, blocks = bank.hop, len(bank.frequencies)
    taps = GROUP * -(-config.samples(config.tail_ms) // (GROUP * hop))
    max_offset = config.samples(config.max_delay_ms + _DRIFT_REACH_MS)
    search = new_delay_search(config.samples(config.max_delay_ms), hop, config.samples(_DRIFT_REACH_MS))
    return Stages(
        framing=new_framing(bank, rate, channels, max_offset + (taps + 1) * hop),
        alignment=new_alignment(bank, search, channels, taps, max_offset),
        levels=new_levels(blocks),
        subtractor=new_subtractor(blocks, channels, taps),
        watch=new_echo_watch(),
        guard=new_voice_guard(blocks),
        suppressor=new_suppressor(bin_count(bank), config.suppression),
        meter=new_meter(),
    )


@inlined
def _clean_hop(s: Stages) -> None:
    heard = s.framing.heard
    analyse_ends(s.framing)
    align(s.alignment, s.framing, s.subtractor)
    track_levels(s.levels, s.alignment.line, s.alignment.now[0].tap, heard)
    subtract(s.subtractor, s.alignment.line, s.levels, heard)
    follow_drift(s.alignment, s.framing, s.subtractor, s.levels)
    watch(s.watch, s.framing, s.alignment)
    voice = listen(s.suppressor, s.framing, s.alignment, s.subtractor, s.watch)
    alone = far_is_alone(s.meter, s.levels, voice)
    guard(s.guard, s.subtractor, heard, voice, alone, s.watch.now[0].subtracting)
    suppress(s.suppressor, s.guard.result)
    measure(s.meter, alone, voice, heard, s.subtractor.error, s.suppressor.output)
    synthesise(s.framing, s.suppressor.output)


@entry(lambda: [(new_stages(example_config("room")), np.float32)])
def run(s: Stages, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> int:
    """Fill `out`, and count the bad samples. Far frames beyond the last of `mic` add to the delay."""
    far_frames = len(far) // len(s.framing.far.samples)
    frames = min(far_frames, len(mic), len(out))
    bad = start = int(np.int64(0))  # a literal 0 would compile the stages once more
    while start < frames:
        end_of_hop = start + missing(s.framing)
        bad += exchange(s.framing, far, mic, out, start, min(end_of_hop, frames))
        if end_of_hop <= frames:
            _clean_hop(s)
        start = end_of_hop
    if far_frames > frames:
        bad += append(s.framing.far, far, frames, far_frames)
        slide(s.alignment, s.subtractor, s.framing.bank.hop, float(far_frames - frames))
    return bad
