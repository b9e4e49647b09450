"""Feeds the two searches, and runs them as often as the filters' state calls for.

They hear what the slow filter leaves, so they find only echo that it does not yet explain.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import phasor
from echocancel._native.lanes import WIDTH, load, pack, power, store
from echocancel.engine.room.aligning.clock_search import searched_frequencies
from echocancel.engine.room.framing import Framing, analyse_mix, ends_step
from echocancel.engine.room.subtracting.subtractor import Subtractor
from echocancel.engine.stages.delay_search import (
    HALVES,
    NOT_FOUND,
    DelaySearch,
    best_guess,
    find_delay,
    has_sound,
    new_delay_search,
    note_far,
    note_mic,
    onset_lag,
    refined_peak,
    start_afresh,
)
from echocancel.engine.stages.envelope_search import (
    EnvelopeSearch,
    envelope_lag,
    find_envelope,
    forget_envelope,
    new_envelope_search,
    note_detail,
)
from echocancel.engine.stages.filter_bank import FilterBank, new_spectrum

LATE_HOPS = -1.3  # an echo that leads the far end by more than this cannot be cancelled
# While the known path is there, the search looks at every second step, or fourth if this little is left.
_LITTLE_LEFT = 0.1
_SPARE_LAGS = 20  # an echo that drift carries this near to an end of the range moves the range

_SCALARS = np.dtype(
    [
        ("base", "i8"),  # hops from the newest far frame to the searches' first lag
        ("steps", "i8"),  # from one look to the next
        ("lag", "f8"),  # the results: where a search has found an echo, in hops from the newest far frame,
        ("onset", "f8"),  # and where that begins
        ("by_phase", "?"),  # `delay_search` has found one in this hop
        ("by_envelope", "?"),
        ("searched", "?"),  # `delay_search` has new scores
        ("envelope_idle", "?"),
    ],
    align=True,
)


class Listening(NamedTuple):
    search: DelaySearch
    envelope: EnvelopeSearch
    played: np.ndarray  # the far end's spectrum at the first lag, as of this step's first hop
    turn: np.ndarray  # (HALVES, 2, 16): the phase that undoes all the drift so far
    frequencies: np.ndarray  # (HALVES, 16): of the searched bins, in radians a hop
    now: np.ndarray  # (1,) of _SCALARS


def new_listening(bank: FilterBank, max_delay: int) -> Listening:
    search = new_delay_search(max_delay, bank.hop)
    return Listening(
        search=search,
        envelope=new_envelope_search(len(search.far_phases)),
        played=new_spectrum(bank),
        turn=pack(np.ones(HALVES * WIDTH, complex)),
        frequencies=pack(searched_frequencies()),
        now=np.zeros(1, _SCALARS),
    )


@inlined
def follow_turn(ears: Listening, hops: float) -> None:
    """The echo has drifted `hops` later. Keep its phases still, or the search would average them away."""
    for half in range(HALVES):
        turn = load(ears.turn, half) * phasor(load(ears.frequencies, half) * min(max(hops, -0.01), 0.01))
        store(ears.turn, half, turn * (1.5 - 0.5 * power(turn)))


@kernel
def forget_evidence(ears: Listening) -> None:
    start_afresh(ears.search)
    forget_envelope(ears.envelope)


@kernel
def keep_in_range(ears: Listening, lag: float) -> None:
    """Drift can carry an echo beyond the longest delay that was asked for. The range goes with it."""
    now, last = ears.now[0], ears.search.max_lag
    if lag > now.base + last or (now.base and lag < now.base + min(_SPARE_LAGS, last // 4)):
        now.base = max(round(lag) - last // 2, 0) if lag > last else 0
        forget_evidence(ears)


@kernel
def note_ends(ears: Listening, f: Framing) -> None:
    """Take what the searches keep of the two ends, in the first hop of each step."""
    if not ends_step(f):
        analyse_mix(f, ears.now[0].base * f.bank.hop, ears.played)
        note_far(ears.search, ears.played)
        note_detail(ears.envelope.far, ears.played)
        note_detail(ears.envelope.mic, f.heard)


@kernel
def listen_for_echo(ears: Listening, f: Framing, s: Subtractor, calm: bool) -> None:
    """Take one hop. `calm` is whether the known path is plainly there."""
    now, search, second = ears.now[0], ears.search, ends_step(f)
    now.searched = now.by_phase = now.by_envelope = False
    if not second:
        now.steps = 1 if not calm else 4 if s.now[0].slow_energy < _LITTLE_LEFT * s.now[0].mic_energy else 2
    due = (f.clock[0] + 1) // 2 % max(now.steps, 1) == 0
    if due:
        left = s.slow_error if s.gain.now[0].proven else f.heard  # a filter still learning hides the echo
        note_mic(search, int(second), left, f.heard, ears.turn)
    if not second:
        return
    if calm and not now.envelope_idle:
        forget_envelope(ears.envelope)
    now.envelope_idle = calm
    if not (due and has_sound(search)):
        return
    lag, now.searched = find_delay(search, now.steps), True
    lag = best_guess(search) if lag == NOT_FOUND else lag
    by_envelope = not calm and find_envelope(ears.envelope)
    if lag != NOT_FOUND and not (by_envelope and now.base + envelope_lag(ears.envelope) < LATE_HOPS):
        now.lag, now.onset = now.base + refined_peak(search.scores, lag), now.base + onset_lag(search, lag)
        now.by_phase = True
    elif by_envelope:
        now.lag = now.base + envelope_lag(ears.envelope)
        now.onset, now.by_envelope = now.lag - 2, True
