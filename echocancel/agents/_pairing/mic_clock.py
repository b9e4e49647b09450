"""Ties the microphone's count of samples to the clock, and tells lost packets from late ones.

A packet's offset is the time at which it arrived, less the audio counted up to its end. The network only
ever adds to it, so the least of the recent offsets is the tie. After a stall the offset falls back, as the
packets that were held come in a burst. After a loss it stays up, by as much as was lost. An offset
below all the others shows that the tie was too late, as when a call's first packets come in a burst.
"""

import math
import statistics
from array import array
from bisect import bisect_left
from collections import deque
from dataclasses import dataclass

import numpy as np

# Offsets are remembered for this much audio: enough for one packet to have had a clear run. A loss too small
# to stand out from the jitter goes unseen for as long.
_MEMORY_SECONDS = 2.0
_MEMORY_PACKETS = 400  # bounds the work on tiny packets
_TIDY_SECONDS = 0.1  # Older offsets are forgotten this much at a time, which is less work than one by one.
_FEW_PACKETS = 16  # the best of these is within a sixteenth of the jitter of the true tie
_ASSUMED_JITTER_SECONDS = 0.08  # until then: a poor network's
# The tie stays put while the least offset wavers by less, because each move shifts the next turn's echo.
_STEADY_SECONDS = 0.002
# Late packets show a loss once they have kept an even pace for half the gap's length, within these bounds.
# Less takes a slow patch of network for a loss, and more keeps the caller's words waiting.
_LEAST_PROOF_SECONDS, _MOST_PROOF_SECONDS = 0.1, 0.2
_MOST_DOUBT_SECONDS = 0.5  # of audio behind a late packet, after which it is settled without that proof
# Packets that are later than the first time, and are not lost, begin a backlog. It has cleared within the
# second. Until then they say nothing of the tie, unless the backlog stops shrinking for the third.
_BACKLOG_SECONDS, _CLEARED_SECONDS, _STUCK_SECONDS = 0.3, 0.03, 3.0


@dataclass(slots=True)
class Packet:
    audio: np.ndarray
    seconds: float
    arrived: float  # by the clock
    start: float  # in the microphone's own time, lost audio included. It may still grow while `in_doubt`.
    in_doubt: bool = True

    @property
    def end(self) -> float:
        return self.start + self.seconds

    @property
    def offset(self) -> float:
        return self.arrived - (self.start + self.seconds)


class _Backlog:
    """Follows the packets that a stall has held up, however long they take to come."""

    __slots__ = ("_last_arrival", "_least_behind", "_stuck_for")

    def __init__(self) -> None:
        self._least_behind = math.inf  # infinite while there is none
        self._last_arrival = self._stuck_for = 0.0

    def includes(self, behind: float, arrived: float) -> bool:
        """Take the next packet, which is `behind` seconds later than the tie."""
        waited, self._last_arrival = arrived - self._last_arrival, arrived
        if behind <= (_BACKLOG_SECONDS if self._least_behind == math.inf else _CLEARED_SECONDS):
            self._least_behind = math.inf
            return False
        if behind < self._least_behind:
            self._least_behind, self._stuck_for = behind, 0.0
        else:
            self._stuck_for += min(waited, _BACKLOG_SECONDS)  # a further stall is no sign of being stuck
        return self._stuck_for < _STUCK_SECONDS


class MicClock:
    __slots__ = (
        "_backlog", "_counted", "_doubted", "_ends", "_last_seconds", "_least", "_offsets", "_placed",
        "_remembered", "_tidied", "lost_seconds", "origin", "rushing_since",
    )  # fmt: skip

    def __init__(self) -> None:
        self.origin = 0.0
        """Add this to the microphone's time to get the clock's."""
        self.rushing_since: float | None = None
        """Since when each packet has come sooner than the tie allows, which may then move further yet."""
        self.lost_seconds = 0.0
        self._counted, self._placed = 0.0, 0
        self._least, self._backlog = math.inf, _Backlog()
        self._offsets, self._ends = array("d"), array("d")  # An end counts only audio whose offset was kept.
        self._remembered = self._tidied = self._last_seconds = 0.0
        self._doubted: deque[Packet] = deque()

    @property
    def is_new(self) -> bool:
        """Whether too few packets have come to know the network by."""
        return self._placed <= _FEW_PACKETS

    @property
    def next_start(self) -> float:
        """The time by the clock at which the next packet's audio begins, if none is lost."""
        return self.origin + self._counted

    def place(self, audio: np.ndarray, seconds: float, now: float) -> Packet:
        """Give a packet its place. Later calls settle one that is returned in doubt."""
        packet = self._count(audio, seconds, now, makes_up_for_loss=True)
        if not self._doubted and packet.offset - self._least <= seconds / 3:  # It is on time, as most are.
            self._settle(packet)
            return packet
        self._doubted.append(packet)
        while self._doubted and (lost := self._lost_before(self._doubted[0])) is not None:
            self._counted += lost
            self.lost_seconds += lost
            for later in self._doubted:
                later.start += lost
            self._settle(self._doubted.popleft())
        return packet

    def place_after(self, lost: float, audio: np.ndarray, seconds: float, now: float) -> Packet:
        """Place a packet before which `lost` seconds are known to be missing. It is never in doubt."""
        while self._doubted:
            self._settle(self._doubted.popleft())
        self._counted += lost
        self.lost_seconds += lost
        packet = self._count(audio, seconds, now, makes_up_for_loss=False)
        self._settle(packet)
        return packet

    def _count(self, audio: np.ndarray, seconds: float, now: float, makes_up_for_loss: bool) -> Packet:
        packet = Packet(audio, seconds, now, self._counted)
        self._counted += seconds
        early = self._least - (now - self._counted)
        if early > seconds / 3:  # a backlog that clears at twice the pace gains a half
            self._note_rush(early if makes_up_for_loss else 0.0, now)
        else:
            self._placed, self.rushing_since = self._placed + 1, None
        return packet

    def _note_rush(self, early: float, now: float) -> None:
        if self.rushing_since is None:
            self.rushing_since = now
        if self.is_new:  # the packets so far were held up, and say nothing of the network
            del self._offsets[:], self._ends[:]
        else:  # audio that was taken for lost has come after all
            self.lost_seconds = max(self.lost_seconds - early, 0.0)

    def _lost_before(self, packet: Packet) -> float | None:
        """Return the seconds of audio missing before the oldest packet in doubt, or None if not known yet."""
        if not self._offsets or packet.offset <= self._least + packet.seconds / 3:
            return 0.0
        least, usual = self._least, statistics.median(self._offsets)
        jitter = 2 * (usual - least) + packet.seconds / 3  # short of the step that one lost packet makes
        if self.is_new:
            jitter = max(jitter, _ASSUMED_JITTER_SECONDS)
        best = min(each.offset for each in self._doubted)
        if best <= least + jitter or best < packet.offset - jitter:
            return 0.0
        # The best of as many packets before the gap had, on average, the same luck with the network.
        newest, gap = self._doubted[-1], best - min(self._offsets[-len(self._doubted) :])
        since = newest.start - min(max(gap / 2, _LEAST_PROOF_SECONDS), _MOST_PROOF_SECONDS)
        proof = [each.offset for each in self._doubted if each.end > since]
        if packet.start > since or max(proof) - min(proof) > jitter:
            if newest.start - packet.start < _MOST_DOUBT_SECONDS:
                return None
            if newest.arrived - self._doubted[-2].arrived < newest.seconds / 2:  # a burst may yet catch up
                return 0.0
        gap = max(gap, 0.0)
        if all(each.seconds == self._last_seconds for each in self._doubted):  # then whole packets were lost
            return round(gap / packet.seconds) * packet.seconds
        return gap

    def _settle(self, packet: Packet) -> None:
        packet.in_doubt, offset = False, packet.offset
        if self._backlog.includes(offset - self._least, packet.arrived):
            return
        if offset < self._least or not self._offsets:
            self._least = offset
        self._last_seconds = packet.seconds
        self._remembered += packet.seconds
        self._offsets.append(offset)
        self._ends.append(self._remembered)
        if self._remembered > self._tidied + _TIDY_SECONDS or len(self._ends) > 2 * _MEMORY_PACKETS:
            self._forget_old_offsets()
        if abs(self._least - self.origin) > _STEADY_SECONDS or self.is_new:
            self.origin = self._least

    def _forget_old_offsets(self) -> None:
        old = max(
            bisect_left(self._ends, self._remembered - _MEMORY_SECONDS), len(self._ends) - _MEMORY_PACKETS
        )
        had_least = self._least in self._offsets[:old]
        del self._offsets[:old], self._ends[:old]
        self._tidied = self._remembered
        if had_least:
            self._least = min(self._offsets)
