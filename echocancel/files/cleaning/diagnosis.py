"""Why the echo stayed, or may have: warnings in plain words, each with its remedy."""

from collections.abc import Iterator
from dataclasses import dataclass

from echocancel._limits import MAX_DELAY_MS
from echocancel.calls.clipping import CLIPPED_SHARE
from echocancel.calls.findings import Finding, clipping, out_of_reach
from echocancel.files.cleaning.measuring import Levels
from echocancel.files.echo_left.spans import Cause, Span
from echocancel.files.lining_up.echo_tracking import MAX_STEP_SECONDS
from echocancel.formats.reader import Losses

_SAME_SHARE = 1e-3  # a copy at another bit depth differs by less; no real echo is this exact
_SILENT_DBFS = -55.0  # for the loudest 100 ms. In real calls, speech reached -30 or more.
_SHORTEST_SECONDS = 1.0  # in less, an echo cannot be told from chance
_MAX_TIMES = 5  # in one message. `--json` has them all.


@dataclass(frozen=True)
class Evidence:
    seconds: float
    shifted: bool  # at the start
    swapped: bool
    has_returns: bool
    levels: Levels
    echo_found: bool
    echo_left: list[Span]
    bad_samples: int
    losses: tuple[Losses, ...]
    piped: bool  # pipes are taken as they come
    may_shift: bool  # unless `--no-line-up` forbids it


def diagnose(evidence: Evidence) -> tuple[Finding, ...]:
    """What is wrong with the pair as a whole or else where echo stays, and then with its samples."""
    pairing = _pairing(evidence)
    return (*([pairing] if pairing else _echo_left(evidence)), *_samples(evidence))


def _pairing(evidence: Evidence) -> Finding | None:
    """Only the first cause that fits, since each would also set off the later ones."""
    if evidence.levels.difference_share < _SAME_SHARE and not evidence.shifted:
        return Finding(
            "same_file",
            "the far end and the microphone are the same audio",
            "give what the loudspeaker played as FAR, or if one file holds both ends, pick them with"
            " --far-channel and --mic-channel",
        )
    if evidence.swapped:
        return Finding(
            "swapped",
            "the files look swapped, since the far end sounds like an echo of the microphone",
            "give what the loudspeaker played first, and the microphone second",
        )
    return None if evidence.echo_found else _why_no_echo(evidence)


def _echo_left(evidence: Evidence) -> Iterator[Finding]:
    """One warning for each cause, with its times."""
    for cause in dict.fromkeys(span.cause for span in evidence.echo_left):
        spans = [span for span in evidence.echo_left if span.cause == cause]
        times = _times(spans)
        if cause == "no_far_end":
            yield Finding(
                "echo_left",
                f"the far end seems to lack the audio that the loudspeaker played {times}, so its echo stays",
                "listen there, and use a whole copy of the far end if there is one",
            )
        elif cause == "too_far_apart":
            delay = (spans[0].delay_ms or 0.0) / 1000
            yield Finding(
                "far_late" if delay < 0 else "delay_out_of_range",
                f"echo stays {times}, where the ends are {abs(delay):.1f} s apart: too far to line up",
                f"cut about that much from the {'far end' if delay < 0 else 'microphone'} just before then",
            )
        elif cause == "unknown":
            yield Finding(
                "echo_left",
                f"echo stays {times}",
                "try --suppression strong; the loudspeaker may distort or move, or a recorder may slip too"
                " often to follow",
            )
        else:
            code, message = out_of_reach(spans[0].delay_ms or 0.0)
            yield Finding(code, f"{times}, {message}", _how_to_reach(cause, evidence))


def _times(spans: list[Span]) -> str:
    times = [f"from {span.start:.1f} to {span.end:.1f} s" for span in spans[:_MAX_TIMES]]
    if more := len(spans) - len(times):
        times.append(f"in {more} more places up to {spans[-1].end:.1f} s")
    return " and ".join(filter(None, (", ".join(times[:-1]), times[-1])))


def _how_to_reach(cause: Cause, evidence: Evidence) -> str:
    longer = f"raise --max-delay-ms (at most {MAX_DELAY_MS}) so that it is found at once"
    if evidence.piped:
        first = "delay the microphone" if cause == "far_late" else longer
        return f"{first}, or save both ends to files, which are lined up first"
    if not evidence.may_shift:
        return "leave out --no-line-up, and the far end is shifted to meet it"
    return "cut the files there, and process that part by itself"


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
    if evidence.has_returns:
        return Finding(
            "no_echo",
            "the ends share some sound, but nothing shows it to be an echo of this far end, so it was kept",
            "that is normal if the far end also holds the near voice; otherwise check that FAR is what the"
            " loudspeaker played",
        )
    return Finding(
        "no_echo",
        "no echo of this far end was found in the microphone",
        "with a headset that is normal; otherwise check that the files are of the same call, and start"
        f" within {MAX_STEP_SECONDS} s of each other",
    )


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
