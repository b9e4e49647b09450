"""Decides what the searches' findings mean, and moves the window and the filters to match.

| The known path | What is heard | What is done |
| --- | --- | --- |
| Is not plainly there | A known path, at any delay | Take it up again, as it was |
| Has gone | Another echo | Remember the old path, and learn the new one from nothing |
| Is there, or there is none yet | An echo at other taps | Add a cluster of groups there |
| Is there | An echo at its own taps | Doubt the weights, so that they learn faster |
| Explains little | Phases that turn steadily | Change the rate of drift |
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import zeros
from echocancel.engine.room.aligning.clock_search import (
    ClockSearch,
    find_clocks,
    forget_clocks,
    new_clock_search,
)
from echocancel.engine.room.aligning.drift import Drift, expect_lag, new_drift, set_rate, track_drift
from echocancel.engine.room.aligning.known_paths import (
    PATHS,
    KnownPaths,
    memorise,
    new_known_paths,
    recall,
    recognise,
)
from echocancel.engine.room.aligning.listening import (
    LATE_HOPS,
    Listening,
    follow_turn,
    forget_evidence,
    keep_in_range,
    listen_for_echo,
    new_listening,
)
from echocancel.engine.room.aligning.window import Window, jump_to, move_by, slide, tap_of
from echocancel.engine.room.framing import Framing, ends_step
from echocancel.engine.room.subtracting.path_gain import is_present
from echocancel.engine.room.subtracting.reshaping import (
    absorb_gain,
    clear,
    doubt,
    expect_echo,
    has_weights_at,
    start_filters,
    strongest_echo,
)
from echocancel.engine.room.subtracting.subtractor import Subtractor, is_learning
from echocancel.engine.stages.delay_search import NEAR_LAGS, start_afresh
from echocancel.engine.stages.filter_bank import FilterBank
from echocancel.filters.subband import GROUP, Groups

_LEAD_TAPS = 3  # before an echo's onset, for the filter bank's spread
_PROVING_HOPS = 120  # of far-end sound, before a new cluster counts as working
_PROVING_SUPPORT = 30.0  # nepers a hop, from a path that a search has found
_PLAIN_ECHO, _PLAIN_HOPS = 0.3, 100  # so little of the microphone left, for so long, needs no search
_SHAKEN = 0.7  # of the usual gain: below it, the echo may have moved
_GONE = 0.3  # and below this, it has
_RECOGNISE_SCORE, _LIKENESS = 2.0, 0.66  # the least score in the search, and likeness, for a known path
_CLOSE_LIKENESS = 0.8  # while the path in use still explains a little
_SMALL_JUMP = 2  # hops. After more, a path explains nothing where it was.
_SAME_DELAY = 0.01  # hops: so small a step is left to `drift`
_STIRRED = 0.3  # the share of their certainty that weights keep when echo is heard at their own taps
_CLOCK_SUPPORT = 120.0  # below this, the clocks may be to blame
ABSENT_HOPS = 500  # 2.5 s of far-end sound with no sign of echo, after which no delay is reported
_LOUDER = 0.6  # the slow filter's error over the microphone, above which the echo that it lacks is the louder
_REVIEW_HOPS = 20
_SETTLED_HOPS = 200  # at one gain, after which it goes into the weights, and the path is worth remembering

_SCALARS = np.dtype(
    [
        ("delay", "f8"),  # samples from the far end to its strongest echo
        ("absent_hops", "i8"),  # of far-end sound since the last sign of an echo
        ("plain_hops", "i8"),
        ("lag_hops", "i8"),  # of far-end sound since the window last jumped or a cluster was added
        ("path", "i8"),  # which of the known paths the filter holds, or -1
        ("found", "?"),  # there has been an echo
        ("late", "?"),  # it comes before the far end
        ("unsaved", "?"),  # the filter has worked since it was last remembered
        ("started", "?"),
    ],
    align=True,
)


class Locator(NamedTuple):
    window: Window
    ears: Listening
    known: KnownPaths
    drift: Drift
    clocks: ClockSearch
    profile: np.ndarray  # (taps,) scratch
    now: np.ndarray  # (1,) of _SCALARS


def new_locator(bank: FilterBank, window: Window, groups: Groups, max_delay: int) -> Locator:
    now = np.zeros(1, _SCALARS)
    now["path"] = -1
    ears, known = new_listening(bank, max_delay), new_known_paths(groups)
    return Locator(window, ears, known, new_drift(), new_clock_search(), zeros(window.taps), now)


@inlined
def hears_echo(loc: Locator) -> bool:
    """Whether there is an echo, as of the far end's last seconds."""
    return loc.now[0].found and loc.now[0].absent_hops < ABSENT_HOPS


@inlined
def reach(loc: Locator) -> float:
    """How many samples of the far end's past the window and the searches need, to follow an echo."""
    w, last_lag = loc.window, loc.ears.now[0].base + loc.ears.search.max_lag
    return max(w.now[0].offset + w.taps * w.hop, last_lag * w.hop) if hears_echo(loc) else 0.0


@inlined
def _note_echo_at(loc: Locator, s: Subtractor, delay: float) -> None:
    now = loc.now[0]
    now.delay, now.found, now.late, now.absent_hops = delay, True, False, 0
    s.now[0].strongest = min(max(tap_of(loc.window, delay), 0), loc.window.taps - 1)


@inlined
def _is_gone(s: Subtractor) -> bool:
    return s.gain.now[0].gain < _GONE * s.gain.now[0].usual


@kernel
def _take_up_known_path(loc: Locator, s: Subtractor) -> bool:
    """Return whether the search's best lag is a known path, which the filter then holds."""
    now, ears, known, hop = loc.now[0], loc.ears, loc.known, loc.window.hop
    candidate, working = ears.search.now[0].candidate, is_present(s.gain) and not _is_gone(s)
    if working and abs(ears.now[0].base + candidate - now.delay / hop) > _SMALL_JUMP:
        return False  # a second echo, which may well be like the first
    best, chosen, place = _CLOSE_LIKENESS if working else _LIKENESS, -1, 0.0
    for path in range(PATHS):
        for lag in range(max(candidate - 1, 0), min(candidate + 2, len(ears.search.scores))):
            likeness, peak = (
                recognise(known, path, ears.search, ears.turn, lag) if known.now[path].used else (0.0, 0.0)
            )
            if likeness > best:
                best, chosen, place = likeness, path, ears.now[0].base + peak
    offset = place - known.now[max(chosen, 0)].peak
    if chosen < 0 or (chosen == now.path and abs(offset - loc.window.now[0].offset / hop) < _SAME_DELAY):
        return False
    recall(known, s, chosen)
    jump_to(loc.window, s, offset * hop)
    if chosen != now.path:
        set_rate(loc.drift, known.now[chosen].rate)
    expect_lag(loc.drift)
    _note_echo_at(loc, s, place * hop)
    now.path, now.unsaved, now.lag_hops = chosen, False, 0
    return True


@kernel
def _cover(loc: Locator, s: Subtractor, alone: bool) -> None:
    """Give the filters groups where a search has found an echo. If it is `alone`, the window starts there."""
    w, heard = loc.window, loc.ears.now[0]
    start = tap_of(w, heard.onset * w.hop) - min(_LEAD_TAPS, s.tail)
    end = tap_of(w, heard.lag * w.hop) + min(GROUP * s.tail, w.taps) // 2
    if alone or start < 0:
        move_by(w, s, start if alone and not s.groups.counts[0] else start // GROUP * GROUP)
    elif end > w.taps:
        move_by(w, s, -((w.taps - end) // GROUP) * GROUP)
    if alone:
        _note_echo_at(loc, s, heard.lag * w.hop)
    onset = tap_of(w, heard.onset * w.hop) - min(_LEAD_TAPS, s.tail)
    expect_echo(s, max(onset, 0), max(tap_of(w, heard.lag * w.hop), 0))
    doubt(s, 0.0)
    loc.now[0].lag_hops, s.gain.now[0].proven = 0, False


@kernel
def _act_on_echo(loc: Locator, s: Subtractor) -> None:
    now, w, heard, path = loc.now[0], loc.window, loc.ears.now[0], s.gain.now[0]
    apart, tap = abs(heard.lag - now.delay / w.hop), tap_of(w, heard.lag * w.hop)
    now.absent_hops = 0
    if heard.lag < LATE_HOPS:
        if not path.proven or _is_gone(s):  # otherwise it is the near voice, echoed by the other side
            now.delay, now.found, now.late = heard.lag * w.hop, True, True
        return
    if path.proven and _is_gone(s) and (heard.by_phase or not is_present(s.gain)):
        clear(s)
        now.path = -1
        _cover(loc, s, True)
    elif not now.found or now.late or (apart > NEAR_LAGS and not path.proven and not is_present(s.gain)):
        _cover(loc, s, True)
    elif not (has_weights_at(s, tap) and has_weights_at(s, max(tap - 1, 0))):
        both_fit = apart <= w.taps - 2 * NEAR_LAGS
        if heard.by_envelope or not (both_fit or s.now[0].slow_energy > _LOUDER * s.now[0].mic_energy):
            return
        _cover(loc, s, not both_fit)
    elif path.proven:
        if heard.by_envelope:
            return
        doubt(s, _STIRRED)
    else:
        if apart <= NEAR_LAGS:
            _note_echo_at(loc, s, heard.lag * w.hop)
        return
    start_afresh(loc.ears.search)


@inlined
def _review(loc: Locator, s: Subtractor) -> None:
    """Take note of a path that works."""
    now, path = loc.now[0], s.gain.now[0]
    plain = s.now[0].slow_energy < _PLAIN_ECHO * s.now[0].mic_energy
    now.plain_hops = now.plain_hops + _REVIEW_HOPS if plain else 0
    found = now.found and not now.late and now.lag_hops > _PROVING_HOPS and path.support > _PROVING_SUPPORT
    if not path.proven and (found or now.plain_hops > _PLAIN_HOPS):
        path.proven = True
        start_afresh(loc.ears.search)
    if not (path.proven and is_present(s.gain)):
        return
    w = loc.window
    _note_echo_at(loc, s, w.now[0].offset + w.hop * strongest_echo(s, loc.profile))
    keep_in_range(loc.ears, now.delay / w.hop)
    if s.now[0].strongest < _LEAD_TAPS - 1:
        move_by(w, s, -GROUP if w.now[0].offset > GROUP * w.hop else -1)
    if path.steady_hops > _SETTLED_HOPS and path.gain != 1:
        absorb_gain(s)
    now.unsaved |= path.steady_hops > _REVIEW_HOPS


@inlined
def _follow_clocks(loc: Locator, f: Framing, s: Subtractor) -> None:
    now, active, tap = loc.now[0], s.levels.now[0].far_active, s.now[0].strongest
    if (
        ends_step(f)
        and active
        and now.found
        and now.absent_hops < _REVIEW_HOPS
        and not now.late
        and tap >= 0
        and s.gain.now[0].support < _CLOCK_SUPPORT
    ):
        error = find_clocks(loc.clocks, loc.ears.search, loc.window.line, tap, f.heard)
        if error:
            set_rate(loc.drift, loc.drift.now[0].rate + error)
            forget_clocks(loc.clocks)
            doubt(s, 0.0)
    elif active and loc.clocks.steps[0] and s.gain.now[0].support > 1.5 * _CLOCK_SUPPORT:
        forget_clocks(loc.clocks)
    measurable = now.found and not now.late and active and is_learning(s)
    growth = track_drift(loc.drift, s, f.heard, f.bank.frequencies, f.bank.hop, measurable)
    follow_turn(loc.ears, growth / f.bank.hop)
    postpone(loc, s, growth)


@inlined
def postpone(loc: Locator, s: Subtractor, samples: float) -> None:
    """The echo now comes `samples` later after the far end."""
    w = loc.window
    loc.now[0].delay = min(max(loc.now[0].delay + samples, -w.max_offset), w.max_offset)
    slide(w, s, samples)


@kernel
def search_again(loc: Locator) -> None:
    """The far end has skipped ahead, so what the searches have heard says nothing of where its echo is."""
    forget_evidence(loc.ears)
    loc.now[0].absent_hops = ABSENT_HOPS


@kernel
def locate(loc: Locator, f: Framing, s: Subtractor) -> None:
    """Take the hop that the filters have just worked on, and place them for the next."""
    now, path, heard = loc.now[0], s.gain.now[0], loc.ears.now[0]
    if not now.started:
        now.started = True
        start_filters(s)
    calm = path.proven and is_present(s.gain) and path.gain > _SHAKEN * path.usual
    if now.unsaved and not calm:
        now.path, now.unsaved = memorise(loc.known, s, loc.drift.now[0].reported, -1), False
    listen_for_echo(loc.ears, f, s, calm)
    if (
        heard.searched
        and not calm
        and loc.ears.search.now[0].score > _RECOGNISE_SCORE
        and _take_up_known_path(loc, s)
    ):
        forget_evidence(loc.ears)
    elif heard.by_phase or heard.by_envelope:
        _act_on_echo(loc, s)
    if s.levels.now[0].far_active:
        now.absent_hops = 0 if calm else now.absent_hops + 1
        now.lag_hops += 1
        if s.now[0].turn % _REVIEW_HOPS == 0:
            _review(loc, s)
    _follow_clocks(loc, f, s)
