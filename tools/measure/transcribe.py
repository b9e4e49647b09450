"""What a voice agent would hear: transcribe each canceller's output with Whisper, and count words.

    python -m tools.measure.transcribe recordings --speech speech

Needs the `transcribe` extra. It uses the recordings with "farend" in their name, where the far end talks
alone, and of each the first 30 s. Lower is better in every column:

  Leaked       Far-end words in the output's transcript, counted from the cold start. Whisper invents
               words in silence, so only runs of two or more that are in the far end's transcript count.
  Misheard     The rest of that transcript: echo misheard, single words, or words that Whisper invented.
  Word errors  A known voice is added to the second half. The output's transcript is held to Whisper's
               own transcript of the clean voice. A clip counts at most one error for each word spoken.
"""

import difflib
import os
import re
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from tools import script
from tools.audio import resample
from tools.measure import peers, recordings
from tools.measure.recordings import Call

MODEL = "openai/whisper-base"
WHISPER_RATE, WHISPER_SECONDS = 16_000, 30
MAX_TOKENS_A_SECOND = 6  # faster than people talk; it ends the loops that Whisper falls into on noise
MIN_LEAKED_RUN = 2
MAX_THREADS = 4  # each holds a batch in memory


class Whisper:
    def __init__(self, model: str) -> None:
        import torch
        from transformers import WhisperForConditionalGeneration, WhisperProcessor, logging

        torch.set_num_threads(1)  # a clip to each core is faster than every core on each clip
        logging.set_verbosity_error()
        logging.disable_progress_bar()
        self._processor = WhisperProcessor.from_pretrained(model)
        self._model = WhisperForConditionalGeneration.from_pretrained(model)

    def words(self, clips: Sequence[np.ndarray], rate: int) -> list[list[str]]:
        """The words of each clip, by greedy decoding as English."""
        audio = [resample(clip, rate, WHISPER_RATE) for clip in clips]
        features = self._processor(audio, sampling_rate=WHISPER_RATE, return_tensors="pt").input_features
        limit = MAX_TOKENS_A_SECOND * len(clips[0]) // rate
        tokens = self._model.generate(features, language="en", task="transcribe", max_new_tokens=limit)
        return [words_of(text) for text in self._processor.batch_decode(tokens, skip_special_tokens=True)]


def words_of(text: str) -> list[str]:
    """Lower case, without punctuation or notes such as "[music]"."""
    return re.findall(r"\w+(?:'\w+)?", re.sub(r"\[.*?\]|\(.*?\)", " ", text.lower()))


def leaked_words(far: Sequence[str], heard: Sequence[str]) -> int:
    runs = difflib.SequenceMatcher(a=far, b=heard, autojunk=False).get_matching_blocks()
    return sum(run.size for run in runs if run.size >= MIN_LEAKED_RUN)


def word_errors(spoken: Sequence[str], heard: Sequence[str]) -> int:
    import jiwer

    if not spoken:
        return 0
    edits = jiwer.process_words(" ".join(spoken), " ".join(heard))
    return min(edits.substitutions + edits.deletions + edits.insertions, len(spoken))


def count_words(
    call: Call, cancellers: dict[str, peers.Canceller], speech: Sequence[Path], whisper: Whisper
) -> dict[str, tuple[Counter[str], str]]:
    """For each canceller: its counts, and what Whisper heard while the far end talked alone."""
    script.note(call.name)
    end = WHISPER_SECONDS * call.rate
    call = replace(call, far=call.far[:end], mic=call.mic[:end])
    mixed, voice = recordings.mix_in_voice(call, speech)
    alone = [cancel(call.far, call.mic, call.rate) for cancel in cancellers.values()]
    both = [cancel(call.far, mixed, call.rate)[call.second_half] for cancel in cancellers.values()]
    far, *heard_alone = whisper.words([call.far, *alone], call.rate)
    near, *heard_both = whisper.words([voice, *both], call.rate)
    results = {}
    for label, echo, kept in zip(cancellers, heard_alone, heard_both, strict=True):
        leaked, errors = leaked_words(far, echo), word_errors(near, kept)
        counts = Counter(far=len(far), leaked=leaked, other=len(echo) - leaked, near=len(near), errors=errors)
        results[label] = counts, " ".join(echo)
    return results


def cells(counts: Counter[str]) -> list[str]:
    errors = f"{counts['errors']} of {counts['near']} ({counts['errors'] / max(counts['near'], 1):.0%})"
    return [f"{counts['leaked']} of {counts['far']}", str(counts["other"]), errors]


def main() -> None:
    parser = script.parser(__doc__)
    recordings.add_options(parser, peers=["aec3"], suppressions=["normal", "strong"])
    parser.add_argument("--model", default=MODEL, help="a multilingual Whisper: its hub name or folder")
    args = parser.parse_args()
    speech = recordings.utterances(args.speech)
    pairs = recordings.find(args.folder, args.match)
    calls = [call for name, pair in pairs.items() if (call := recordings.load(name, pair)).talk == "far"]
    if not calls:
        raise ValueError(
            f'no recording in {args.folder} has "farend" in its name: name the echo-only ones so'
        )
    cancellers = peers.cancellers(args.peers, args.suppression)
    count = partial(count_words, cancellers=cancellers, speech=speech, whisper=Whisper(args.model))
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MAX_THREADS)) as pool:
        results = list(pool.map(count, calls))

    totals: dict[str, Counter[str]] = {label: Counter() for label in cancellers}
    rows = []
    for call, result in zip(calls, results, strict=True):
        for label, (counts, heard) in result.items():
            totals[label].update(counts)
            rows.append([call.name, label, *cells(counts), heard])

    columns = ["Canceller", "Far-end words leaked", "Misheard or invented", "Word errors on the near voice"]
    if args.clips:
        script.print_table(["Clip", *columns, "Heard with the far end alone"], rows)
    print(f"Totals over {len(calls)} clips, transcribed by {args.model}.\n")
    script.print_table(columns, ([label, *cells(counts)] for label, counts in totals.items()))


if __name__ == "__main__":
    script.run(main, extra="transcribe")
