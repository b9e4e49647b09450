"""Why the echo stayed, or may have: warnings in plain words, each with its remedy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

from echocancel._limits import MAX_DELAY_MS
from echocancel.calls.findings import Finding, finding, reach_code
from echocancel.files.cleaning.measuring import Levels
from echocancel.files.echo_left.spans import Cause, Span
from echocancel.files.lining_up.echo_tracking import MAX_STEP_SECONDS
from echocancel.formats.reader import Losses

_SAME_SHARE = 1e-3  # a copy at another bit depth differs by less; no real echo is this exact
_SILENT_DBFS = -55.0  # for the loudest 100 ms. In real calls, speech reached -30 or more.
_SHORTEST_SECONDS = 1.0  # in less, an echo cannot be told from chance
_MAX_TIMES = 5  # in one message. `--json` has them all.

_finding = partial(finding, where="files")


@dataclass(frozen=True)
class Evidence:
    seconds: float
    shifted: bool  # at the start
    swapped: bool
    crosstalk: bool
    has_returns: bool
    levels: Levels
    monitored: tuple[Finding, ...]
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
        return _finding("same_file")
    if evidence.crosstalk:
        return _finding("crosstalk")
    if evidence.swapped:
        return _finding("swapped")
    return None if evidence.echo_found else _why_no_echo(evidence)


def _echo_left(evidence: Evidence) -> Iterator[Finding]:
    """One warning for each cause, with its times."""
    for cause in dict.fromkeys(span.cause for span in evidence.echo_left):
        spans = [span for span in evidence.echo_left if span.cause == cause]
        times, delay_ms = _times(spans), spans[0].delay_ms or 0.0
        if cause == "no_far_end":
            yield _finding(
                "echo_left",
                message=f"the far end seems to lack the audio that the loudspeaker played {times}, so its"
                " echo stays",
                remedy="listen there, and use a whole copy of the far end if there is one",
            )
        elif cause == "too_far_apart":
            longer = "far end" if delay_ms < 0 else "microphone"
            yield _finding(
                reach_code(delay_ms),
                message=f"echo stays {times}, where the ends are {abs(delay_ms) / 1000:.1f} s apart: too far"
                " to line up",
                remedy=f"cut about that much from the {longer} just before then",
            )
        elif cause == "unknown":
            yield _finding("echo_left", message=f"echo stays {times}")
        else:
            found = _finding(reach_code(delay_ms), figure=delay_ms, remedy=_how_to_reach(cause, evidence))
            yield replace(found, message=f"{times}, {found.message}")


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
        return _finding("too_short")
    if evidence.levels.far_dbfs < _SILENT_DBFS:
        return _finding("silent_far")
    if evidence.levels.mic_dbfs < _SILENT_DBFS:
        return _finding("silent_mic")
    if evidence.has_returns:
        return _finding(
            "no_echo",
            message="the ends share some sound, but nothing shows it to be an echo of this far end, so it was"
            " kept",
            remedy="that is normal if the far end also holds the near voice; otherwise check that FAR is what"
            " the loudspeaker played",
        )
    return _finding(
        "no_echo",
        remedy="with a headset that is normal; otherwise check that the files are of the same call, and start"
        f" within {MAX_STEP_SECONDS} s of each other",
    )


def _samples(evidence: Evidence) -> Iterator[Finding]:
    yield from evidence.monitored
    if evidence.bad_samples:
        yield _finding("bad_samples", figure=evidence.bad_samples)
    # Both ends may come from one file, and say the same.
    yield from dict.fromkeys(
        _finding("missing_audio", message=lost.message, remedy=lost.remedy) for lost in evidence.losses
    )
