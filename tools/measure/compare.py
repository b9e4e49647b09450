"""Compare echocancel with WebRTC AEC3 and SpeexDSP on a folder of recordings, in a Markdown table.

    python -m tools.measure.compare samples --suppression off gentle normal strong

Needs the `compare` extra, and libspeexdsp for SpeexDSP. A name with "farend" in it is taken as the far
end talking alone, one with "nearend" as the near end alone, and any other as double talk.

Higher is better in every column but the last:

  echo, voice  AECMOS, 1 to 5: a model's prediction of how listeners would rate the echo, and the damage
               to the near voice. It rates silence highly, so read it beside the last two columns.
  ERLE         The level removed from the second half of a far-end clip, counted up to 50 dB.
  mixed        A known voice is added to the second half of a far-end clip. STOI, 0 to 1, is how
               intelligible it stays, and the loss is how much quieter the output is than that voice.
"""

from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from tools import script
from tools.audio import level_db, resample
from tools.measure import peers, recordings
from tools.measure.recordings import Call
from tools.measure.spectrograms import draw_call

Scores = dict[str, float]  # by column

COLUMNS = (
    "Far alone: echo",
    "Far alone: ERLE dB",
    "Double talk: echo",
    "Double talk: voice",
    "Near alone: voice",
    "Mixed: STOI",
    "Mixed: loss dB",
)
FAR_ECHO, FAR_ERLE, BOTH_ECHO, BOTH_VOICE, NEAR_VOICE, MIXED_STOI, MIXED_LOSS = COLUMNS
MAX_DB = 50  # beyond this nothing is audible, and one muted clip would carry the mean
AECMOS_RATE = 16_000
AECMOS_MAX_FRAMES = 20 * AECMOS_RATE - 1
AECMOS_TALK_TYPES = {"far": "st", "near": "nst", "both": "dt"}
LONG_CLIP_S, LEAD_IN_S = 30, 15  # the AEC Challenge's long double-talk clips open with the far end alone


@cache
def _aecmos() -> Any:
    from speechmos.aecmos import AECMOS

    return AECMOS("aecmos_16kHz")


def rated_part(call: Call) -> slice:
    """What the AEC Challenge plays to its listeners: it leaves cancellers time to converge."""
    if call.talk == "far":
        return call.second_half
    if call.talk == "both" and len(call.mic) > LONG_CLIP_S * call.rate:
        return slice((len(call.mic) + LEAD_IN_S * call.rate) // 2, None)
    return slice(None)


def predicted_ratings(call: Call, out: np.ndarray) -> tuple[float, float]:
    """AECMOS for the echo and for the voice."""
    clips = {
        key: resample(audio[rated_part(call)], call.rate, AECMOS_RATE)[:AECMOS_MAX_FRAMES].clip(-1, 1)
        for key, audio in {"lpb": call.far, "mic": call.mic, "enh": out}.items()
    }
    ratings = _aecmos()(clips, AECMOS_TALK_TYPES[call.talk])
    return ratings["echo_mos"], ratings["deg_mos"]


def score(call: Call, cancel: peers.Canceller, speech: Sequence[Path]) -> Scores:
    from pystoi import stoi

    out = cancel(call.far, call.mic, call.rate)
    echo_rating, voice_rating = predicted_ratings(call, out)
    if call.talk == "near":
        return {NEAR_VOICE: voice_rating}
    if call.talk == "both":
        return {BOTH_ECHO: echo_rating, BOTH_VOICE: voice_rating}
    half = call.second_half
    mixed, voice = recordings.mix_in_voice(call, speech)
    kept = cancel(call.far, mixed, call.rate)[half]
    return {
        FAR_ECHO: echo_rating,
        FAR_ERLE: min(level_db(call.mic[half]) - level_db(out[half]), MAX_DB),
        MIXED_STOI: stoi(voice, kept, call.rate),
        MIXED_LOSS: min(max(level_db(voice) - level_db(kept), 0), MAX_DB),
    }


def mean_cells(clips: Iterable[Scores]) -> list[str]:
    values: dict[str, list[float]] = {column: [] for column in COLUMNS}
    for scores in clips:
        for column, value in scores.items():
            values[column].append(value)
    return [f"{np.mean(v):.{1 if 'dB' in column else 2}f}" if v else "" for column, v in values.items()]


def worst_clips(clips: dict[str, Scores], count: int) -> set[str]:
    """The `count` lowest of each AECMOS column."""
    worst: set[str] = set()
    for column in (FAR_ECHO, BOTH_ECHO, BOTH_VOICE, NEAR_VOICE):
        ranked = sorted((scores[column], name) for name, scores in clips.items() if column in scores)
        worst.update(name for _, name in ranked[:count])
    return worst


def caption(scores: Scores) -> str:
    return ",  ".join(f"{column} {value:.2f}" for column, value in scores.items() if "Mixed" not in column)


def main() -> None:
    parser = script.parser(__doc__)
    recordings.add_options(parser, peers=list(peers.PEERS), suppressions=["normal"])
    parser.add_argument("--draw", type=Path, metavar="FOLDER", help="draw the last row's worst clips here")
    parser.add_argument("--worst", type=int, default=2, metavar="N", help="clips to draw for each rating")
    args = parser.parse_args()
    pairs = recordings.find(args.folder, args.match)
    if args.draw:
        args.draw.mkdir(parents=True, exist_ok=True)
    speech = recordings.utterances(args.speech)
    cancellers = peers.cancellers(args.peers, args.suppression)

    results: dict[str, dict[str, Scores]] = {label: {} for label in cancellers}
    talks = []
    for name, pair in pairs.items():
        script.note(name)
        call = recordings.load(name, pair)
        talks.append(call.talk)
        for label, cancel in cancellers.items():
            results[label][name] = score(call, cancel, speech)

    last_row = [*results.values()][-1]
    if args.clips:
        rows = ([name, label, *mean_cells([results[label][name]])] for name in last_row for label in results)
        script.print_table(["Clip", "Canceller", *COLUMNS], rows)
    far, both, near = map(talks.count, ("far", "both", "near"))
    print(f"Means over {len(talks)} clips: {far} far alone, {both} double talk, {near} near alone.\n")
    means = ([label, *mean_cells(clips.values())] for label, clips in results.items())
    script.print_table(["Canceller", *COLUMNS], means)

    for name in worst_clips(last_row, args.worst) if args.draw else ():
        call = recordings.load(name, pairs[name])
        signals = {"Far end": call.far}
        for label, cancel in cancellers.items():
            signals[f"{label}.  {caption(results[label][name])}"] = cancel(call.far, call.mic, call.rate)
        draw_call(args.draw / f"{name}.png", name, signals, call.rate)


if __name__ == "__main__":
    script.run(main, extra="compare")
