"""The room profile's loop. `_clean_hop` is its block diagram, which docs/how-it-works.md draws."""

from typing import NamedTuple

import numpy as np

from echocancel._limits import LONG_TAIL_MS
from echocancel._native.decorators import entry, inlined
from echocancel.engine.config import Config, example_config
from echocancel.engine.room.alignment.aligner import Aligner, align, delay_of, new_aligner
from echocancel.engine.room.alignment.drift import drift_rate, track_drift
from echocancel.engine.room.alignment.slip import slip_report
from echocancel.engine.room.array.followers import keep_up
from echocancel.engine.room.array.front import (
    Array,
    beams_of,
    form_beams,
    is_array,
    new_array,
    steer_array,
    subtract_all,
)
from echocancel.engine.room.declipper import has_clipped, judge_declipping
from echocancel.engine.room.delay.estimator import (
    DelayEstimator,
    SearchReport,
    estimate_delay,
    new_delay_estimator,
    search_report,
)
from echocancel.engine.room.echo_path.control import (
    Controlled,
    control,
    follow_drift,
    needed_history,
    note_far_end,
    note_fit,
    postpone,
    relearn_path,
    search_again,
)
from echocancel.engine.room.echo_path.known_paths import KnownPaths, new_known_paths
from echocancel.engine.room.echo_path.transparent_mode import (
    TransparentMode,
    lets_filters_rest,
    new_transparent_mode,
    path_report,
)
from echocancel.engine.room.far_end import FarEnd, analyse_far, detect_activity, far_activity, new_far_end
from echocancel.engine.room.framing import (
    Frame,
    Framing,
    exchange,
    lead_of,
    missing,
    new_framing,
    newest_frame,
    synthesise,
    take_far_hop,
)
from echocancel.engine.room.meter import Meter, measure, new_meter
from echocancel.engine.room.post_filter import (
    PostFilter,
    apply_gains,
    estimate_gains,
    near_speech,
    new_post_filter,
    source_energy,
)
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.subtractor.long_tail import is_too_short
from echocancel.engine.room.subtractor.operations import start_filters
from echocancel.engine.room.subtractor.subtractor import (
    Subtractor,
    error_energy,
    filter_output,
    is_adapting,
    is_frozen,
    new_subtractor,
    note_short_tail,
    path_fit,
    strongest_tap,
    subtract,
)
from echocancel.engine.stages.cues import Cues, add_cue, new_cues
from echocancel.engine.stages.echo_state import (
    EchoState,
    echo_delay,
    has_path,
    is_aligned,
    is_tracking,
    new_echo_state,
)
from echocancel.engine.stages.filter_bank import new_filter_bank
from echocancel.engine.stages.history import BROKEN, OUTGROWN
from echocancel.filters.subband import GROUP

_DRIFT_REACH_MS = 40_000  # Drift may add this much to `max_delay_ms`. Two hours at 5000 ppm add 36 s.
_TAIL_REVIEW_HOPS = 20
_SPAN_MS = 690  # The window holds at least two echoes half a second apart, and the tail of the later one.


class Stages(NamedTuple):
    framing: Framing
    far_end: FarEnd
    aligner: Aligner
    subtractor: Subtractor
    array: Array
    post_filter: PostFilter
    meter: Meter
    cues: Cues
    estimator: DelayEstimator
    echo: EchoState
    known: KnownPaths
    transparent_mode: TransparentMode
    tail_may_grow: bool


def new_stages(config: Config, doublings: int = 0, long_tail: bool = False) -> Stages:
    """The far end's history starts as long as most calls need, and doubles whenever it is outgrown."""
    rate, channels = config.sample_rate, config.far_channels
    bank = new_filter_bank(rate)
    hop, max_delay = bank.hop, config.samples(config.max_delay_ms)
    tail_ms = LONG_TAIL_MS if long_tail else config.tail_ms
    tail, span = (-(-config.samples(ms) // (GROUP * hop)) for ms in (tail_ms, max(tail_ms, _SPAN_MS)))
    subtractor = new_subtractor(len(bank.frequencies), channels, tail, span)
    estimator = new_delay_estimator(hop, max_delay)
    return Stages(
        framing=new_framing(
            bank, rate, channels, config.beam_channels, max(max_delay, 2 * GROUP * span * hop) << doublings
        ),
        far_end=new_far_end(bank),
        aligner=new_aligner(bank, channels, GROUP * span, max_delay + config.samples(_DRIFT_REACH_MS)),
        subtractor=subtractor,
        array=new_array(config.beam_channels, subtractor),
        post_filter=new_post_filter(bank, config),
        meter=new_meter(),
        cues=new_cues(config.gain_control),
        estimator=estimator,
        echo=new_echo_state(),
        known=new_known_paths(subtractor),
        transparent_mode=new_transparent_mode(estimator.phase.max_lag),
        tail_may_grow=config.tail_grows and not long_tail,
    )


@inlined
def _controlled(s: Stages) -> Controlled:
    return Controlled(s.echo, s.estimator, s.aligner, s.subtractor, s.known)


@inlined
def _analyse_far_end(s: Stages, frame: Frame, searches: SearchReport) -> None:
    analyse_far(
        s.far_end, s.framing, frame.ends_step, searches.first_lag, searches.first_lag + searches.likeliest_lag
    )
    align(s.aligner, s.framing)
    detect_activity(s.far_end, s.aligner.line, max(strongest_tap(s.subtractor), 0))
    if not frame.ends_step:
        note_far_end(s.echo, s.transparent_mode, far_activity(s.far_end), searches)


@inlined
def _remove_echo(s: Stages, frame: Frame, searches: SearchReport) -> None:
    far, post = far_activity(s.far_end), s.post_filter
    subtract(
        s.subtractor,
        s.aligner.line,
        s.far_end.spectra,
        frame.mic,
        far.active,
        is_aligned(s.echo),
        has_path(s.echo),
        lets_filters_rest(s.transparent_mode, s.echo),
    )
    filtered = filter_output(s.subtractor)
    if is_array(s.array):
        subtract_all(s.array, s.framing, s.subtractor, s.aligner.line, far.active)
        form_beams(s.array, lead_of(s.framing), s.subtractor)
        frame, filtered = beams_of(s.array, frame, filtered)
    reports = Reports(
        far,
        path_report(s.transparent_mode, s.echo, is_frozen(s.subtractor)),
        path_fit(s.subtractor),
        searches,
        slip_report(s.aligner.slip),
    )
    estimate_gains(post, s.framing, frame, s.far_end.spectra, filtered, reports)
    apply_gains(post, s.framing, frame, filtered, reports)
    measure(
        s.meter,
        reports,
        near_speech(post),
        frame.mic,
        filtered.error,
        source_energy(post, frame),
        post.output,
    )
    synthesise(s.framing, post.output)
    add_cue(s.cues, s.framing.output, frame.hop, near_speech(post), reports.path.expectation, far.active)
    if is_array(s.array) and frame.ends_step:
        bands, masks = post.suppressor.powers.bands, post.suppressor.voice_masks
        if steer_array(s.array, s.framing, bands, masks, near_speech(post), frame.hops):
            relearn_path(_controlled(s))


@inlined
def _follow_echo(s: Stages, frame: Frame) -> None:
    controlled, filtered, active = _controlled(s), filter_output(s.subtractor), far_activity(s.far_end).active
    if frame.hops == 1:
        start_filters(s.subtractor, has_path(s.echo))
    note_fit(controlled, path_fit(s.subtractor))
    # A filter that is still learning would hide the echo from the search, without having removed it.
    unexplained = filtered.main_error if has_path(s.echo) else frame.mic
    left = path_fit(s.subtractor).main_left
    finding = estimate_delay(
        s.estimator, frame, s.far_end.spectra.played, unexplained, is_tracking(s.echo), left
    )
    control(controlled, frame, finding, active)
    if active and is_tracking(s.echo) and has_clipped(s.framing.declipper):
        judge_declipping(
            s.framing.declipper, frame.mic, filtered.main_error, round(echo_delay(s.echo) / frame.hop)
        )
    measurable = active and is_aligned(s.echo) and is_adapting(s.subtractor)
    gain = path_fit(s.subtractor).gain
    follow_drift(
        controlled, track_drift(s.aligner.drift, s.framing.bank, frame.mic, filtered, gain, measurable)
    )


@inlined
def _clean_hop(s: Stages) -> None:
    """Align the far end, remove its echo from this hop, and then place the filters for the next."""
    frame, searches = newest_frame(s.framing), search_report(s.estimator)
    if is_array(s.array):
        keep_up(s.array.followers, s.subtractor, frame.hops)
    _analyse_far_end(s, frame, searches)
    _remove_echo(s, frame, searches)
    if is_frozen(s.subtractor):
        follow_drift(_controlled(s), drift_rate(s.aligner.drift) * frame.hop)
    else:
        _follow_echo(s, frame)


@inlined
def _is_finite(s: Stages) -> bool:
    """Whatever goes wrong soon reaches the filters' error, the output, the network or the window's place."""
    error, network = error_energy(s.subtractor), s.post_filter.suppressor.network.cells[0]
    place = delay_of(s.aligner, 0.0) + echo_delay(s.echo) + drift_rate(s.aligner.drift)
    return abs(error + s.framing.output[0] + network + place) < 1e30


@inlined
def _needs_long_tail(s: Stages) -> bool:
    due = s.tail_may_grow and is_tracking(s.echo) and newest_frame(s.framing).hops % _TAIL_REVIEW_HOPS == 0
    return due and note_short_tail(s.subtractor, is_too_short(s.subtractor))


@entry(lambda: [(new_stages(example_config("room")), np.float32)])
def run(s: Stages, far: np.ndarray, mic: np.ndarray, out: np.ndarray) -> int:
    """Fill `out`, and count the bad samples. Whole hops of `far` beyond the end of `mic` add to the delay."""
    hop, far_samples = s.framing.bank.hop, len(far) // len(s.framing.far.samples)
    samples = min(far_samples, len(mic) // len(s.framing.mic.samples), len(out))
    bad = start = int(np.int64(0))  # A literal 0 would have Numba compile every stage once more.
    while start < samples:
        end_of_hop = start + missing(s.framing)
        bad += exchange(s.framing, far, mic, out, start, min(end_of_hop, samples))
        if end_of_hop <= samples:
            _clean_hop(s)
            if not _is_finite(s):
                return BROKEN + end_of_hop
            if needed_history(_controlled(s)) > s.framing.history.capacity or _needs_long_tail(s):
                return OUTGROWN + end_of_hop
        start = end_of_hop
    for start in range(samples, far_samples - hop + 1, hop):
        bad += take_far_hop(s.framing, far, start)
        postpone(_controlled(s), float(hop))
    if far_samples - samples > hop:
        search_again(_controlled(s))
    return bad
