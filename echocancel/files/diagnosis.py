"""Why the echo stayed, or may have: warnings in plain words, each with its remedy."""

import statistics
from collections.abc import Iterator
from dataclasses import dataclass

from echocancel._limits import MAX_DELAY_MS
from echocancel.calls.clipping import CLIPPED_SHARE
from echocancel.calls.findings import Finding, clipping, out_of_reach
from echocancel.files.measuring import Levels
from echocancel.files.start_offset import MAX_OFFSET_SECONDS, StartOffset
from echocancel.formats.reading import Losses

_SAME_SHARE = 1e-3  # a copy at another bit depth differs by less; no real echo is this exact
_SILENT_DBFS = -55.0  # for the loudest 100 ms. In real calls, speech reached -30 or more.
_SHORTEST_SECONDS = 1.0  # in less, an echo cannot be told from chance
_LATE_SECONDS = 1.0
# On real calls the smear ran from 0.005 to 0.45, and swapping the files changes its sign. A bare delay has 0.
_FORWARD_SMEAR, _BACKWARD_SMEAR = 0.003, -0.03
_USUAL_DELAY_MS = 1_500.0  # a lead longer than any echo's delay is more likely a late start than a swap


@dataclass(frozen=True)
class Evidence:
    seconds: float
    offset: StartOffset
    levels: Levels
    echo_found: bool
    bad_samples: int
    max_delay_ms: float
    losses: tuple[Losses, ...] = ()
    lined_up: bool = True  # pipes are taken as they come
    late_seconds: float = 0.0  # of far-end sound that came after its own echo
    withheld_shift_ms: float = 0.0  # the shift that the files need, if `--no-line-up` forbade it


def diagnose(evidence: Evidence) -> tuple[Finding, ...]:
    """What is wrong with the pair as a whole, if anything, and then what is wrong with its samples."""
    pairing = _pairing(evidence)
    return (*([pairing] if pairing else []), *_samples(evidence))


def _pairing(evidence: Evidence) -> Finding | None:
    """Only the first cause that fits, since each would also set off the later ones."""
    levels, offset = evidence.levels, evidence.offset
    if levels.difference_share < _SAME_SHARE and not offset.shift_ms:
        return Finding(
            "same_file",
            "the far end and the microphone are the same audio",
            "give what the loudspeaker played as FAR, or if one file holds both ends, pick them with"
            " --far-channel and --mic-channel",
        )
    if not evidence.echo_found:
        return _why_no_echo(evidence)
    if evidence.withheld_shift_ms:
        return Finding(
            *out_of_reach(statistics.median(offset.delays_ms), evidence.max_delay_ms),
            "leave out --no-line-up, and the far end is shifted to meet it",
        )
    if offset.shift_ms and _runs_backwards(offset):
        return Finding(
            "swapped",
            "the files look swapped, since the far end sounds like an echo of the microphone",
            "give what the loudspeaker played first, and the microphone second",
        )
    missed = offset.stretches_out_of_range
    if missed >= min(2, len(offset.delays_ms) / 3) and missed:  # one odd stretch of many can be chance
        return Finding(
            "delay_out_of_range",
            f"the delay moves between {min(offset.delays_ms):.0f} and {max(offset.delays_ms):.0f} ms,"
            f" which is out of the {evidence.max_delay_ms:.0f} ms range that is followed",
            f"raise --max-delay-ms (at most {MAX_DELAY_MS}), or split the files where the delay jumps",
        )
    if evidence.late_seconds >= _LATE_SECONDS:
        return Finding(
            "far_late",
            f"the far end is late: for {evidence.late_seconds:.0f} s it comes after its echo, which stays",
            "split the files where the microphone lost audio"
            if evidence.lined_up
            else "delay the microphone, or save both ends to files, which are lined up first",
        )
    return None


def _why_no_echo(evidence: Evidence) -> Finding:
    if evidence.seconds < _SHORTEST_SECONDS:
        return Finding(
            "too_short",
            "the recording is too short to find an echo in",
            "give a few seconds or more, or start from a known room with --state",
        )
    if evidence.levels.far_dbfs < _SILENT_DBFS:
        return Finding(
            "silent_far",
            "the far end is silent, so there is nothing to cancel",
            "check that FAR, and the channel picked from it, holds what the loudspeaker played",
        )
    if evidence.levels.mic_dbfs < _SILENT_DBFS:
        return Finding(
            "silent_mic",
            "the microphone is silent",
            "check that it was not muted, and that the right channel is picked",
        )
    in_range = (
        f"they must start within {MAX_OFFSET_SECONDS} s of each other"
        if evidence.lined_up
        else f"pipes are not lined up, so the echo must come within {evidence.max_delay_ms:.0f} ms"
    )
    return Finding(
        "no_echo",
        "no echo of this far end was found in the microphone",
        "with a headset that is normal; otherwise check that the files are of the same call, and that the"
        f" delay is not out of range ({in_range})",
    )


def _runs_backwards(offset: StartOffset) -> bool:
    """A microphone that leads was swapped or started late. Which of the two reverberates tells them apart."""
    leads_a_little = -_USUAL_DELAY_MS < offset.shift_ms < 0
    return offset.smear < (_FORWARD_SMEAR if leads_a_little else _BACKWARD_SMEAR)


def _samples(evidence: Evidence) -> Iterator[Finding]:
    if (share := evidence.levels.clipped_share) > CLIPPED_SHARE:
        yield Finding(
            *clipping(share),
            "turn down the microphone's gain or the loudspeaker, or use --suppression strong",
        )
    if evidence.bad_samples:
        yield Finding(
            "bad_samples",
            f"samples that are NaN, infinite or huge became silence ({evidence.bad_samples} of them)",
            "check the program that wrote the files, and that its floats have full scale at 1.0",
        )
    # Both ends may come from one file, and say the same.
    yield from dict.fromkeys(Finding("missing_audio", lost.message, lost.remedy) for lost in evidence.losses)
