"""The room profile's loop: for each 5 ms hop, align the far end, subtract its echo, and suppress the rest."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import entry, inlined
from echocancel.engine.config import Config, example_config
from echocancel.engine.room.aligning.listening import note_ends
from echocancel.engine.room.aligning.locator import (
    Locator,
    locate,
    new_locator,
    postpone,
    reach,
    search_again,
)
from echocancel.engine.room.aligning.window import new_window, read_far
from echocancel.engine.room.echo_watch import EchoWatch, new_echo_watch, watch
from echocancel.engine.room.framing import Framing, exchange, missing, new_framing, synthesise, take_far_hop
from echocancel.engine.room.meter import Meter, measure, new_meter
from echocancel.engine.room.subtracting.subtractor import Subtractor, new_subtractor, subtract
from echocancel.engine.room.suppressor.gains import Suppressor, listen, new_suppressor, suppress
from echocancel.engine.stages.filter_bank import bin_count, new_filter_bank
from echocancel.engine.stages.history import BROKEN, OUTGROWN
from echocancel.filters.subband import GROUP

_DRIFT_REACH_MS = 40_000  # of delay beyond max_delay_ms: two hours at 5000 ppm add 36 s
_SPAN_MS = 690  # of the window, at least: two echoes half a second apart, and the tail of the later one


class Stages(NamedTuple):
    framing: Framing
    locator: Locator
    subtractor: Subtractor
    watch: EchoWatch
    suppressor: Suppressor
    meter: Meter


def new_stages(config: Config, doublings: int = 0) -> Stages:
    """The far end's history starts as long as most calls need, and doubles whenever it is outgrown."""
    rate, channels = config.sample_rate, config.far_channels
    bank = new_filter_bank(rate)
    hop, blocks = bank.hop, len(bank.frequencies)
    tail, span = (
        -(-config.samples(ms) // (GROUP * hop)) for ms in (config.tail_ms, max(config.tail_ms, _SPAN_MS))
    )
    max_delay = config.samples(config.max_delay_ms)
    window, subtractor = (
        new_window(bank, channels, GROUP * span, max_delay + config.samples(_DRIFT_REACH_MS)),
        new_subtractor(blocks, channels, tail, span),
    )
    return Stages(
        framing=new_framing(bank, rate, channels, max(max_delay, 2 * GROUP * span * hop) << doublings),
        locator=new_locator(bank, window, subtractor.groups, max_delay),
        subtractor=subtractor,
        watch=new_echo_watch(),
        suppressor=new_suppressor(bin_count(bank), config),
        meter=new_meter(),
    )


@inlined
def _clean_hop(s: Stages) -> None:
    heard = s.framing.heard
    note_ends(s.locator.ears, s.framing)
    read_far(s.locator.window, s.framing)
    subtract(s.subtractor, s.locator.window.line, heard)
    watch(s.watch, s.framing, s.locator)
    voice = listen(s.suppressor, s.framing, s.locator, s.subtractor, s.watch)
    suppress(s.suppressor, s.framing, s.locator, s.subtractor, s.watch)
    measure(s.meter, s.locator, s.subtractor, voice, heard, s.suppressor.output)
    synthesise(s.framing, s.suppressor.output)
    locate(s.locator, s.framing, s.subtractor)


@inlined
def _is_finite(s: Stages) -> bool:
    """Whatever goes wrong soon reaches the filters' error, the output, the network or the window's place."""
    echo = s.locator.window.now[0].offset + s.locator.now[0].delay + s.locator.drift.now[0].rate
    return (
        abs(s.subtractor.now[0].slow_energy + s.framing.output[0] + s.suppressor.network.cells[0] + echo)
        < 1e30
    )


@entry(lambda: [(new_stages(example_config("room")), np.float32)])
def run(s: Stages, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> int:
    """Fill `out`, and count the bad samples. Whole hops of `far` beyond the end of `mic` add to the delay."""
    hop, far_frames = s.framing.bank.hop, len(far) // len(s.framing.far.samples)
    frames = min(far_frames, len(mic), len(out))
    bad = start = int(np.int64(0))  # a literal 0 would compile the stages once more
    while start < frames:
        end_of_hop = start + missing(s.framing)
        bad += exchange(s.framing, far, mic, out, start, min(end_of_hop, frames))
        if end_of_hop <= frames:
            _clean_hop(s)
            if not _is_finite(s):
                return BROKEN + end_of_hop
            if reach(s.locator) > s.framing.history.capacity:
                return OUTGROWN + end_of_hop
        start = end_of_hop
    for start in range(frames, far_frames - hop + 1, hop):
        bad += take_far_hop(s.framing, far, start)
        postpone(s.locator, s.subtractor, float(hop))
    if far_frames - frames > hop:
        search_again(s.locator)
    return bad
