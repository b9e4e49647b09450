"""Write a folder of synthetic utterances, `<voice>-<n>.flac`, to train the suppressor on.

    python -m tools.synthesise.make_voices voices

Needs the `voices` extra. espeak-ng's voices are added if it is installed.
"""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile as sf

from echocancel._atomic import replacing
from tools import script
from tools.synthesise.voices import EspeakVoices, PiperVoice

SENTENCES = Path(__file__).with_name("sentences.txt")
MINUTES = {"ljspeech": 4, "john": 4, "espeak": 3, "cori": 2}  # cori's model is several times slower
PACES = (0.8, 1.3)
PEAK = 0.7


def utterances(rng: np.random.Generator) -> Iterator[str]:
    """One or two sentences at a time, for ever. Each comes once before any repeats."""
    sentences = SENTENCES.read_text(encoding="utf-8").splitlines()
    while True:
        left = list(rng.permutation(sentences))
        while left:
            count = rng.integers(1, 3)
            yield " ".join(left[:count])
            del left[:count]


def write_voice(name: str, seconds: float, folder: Path, seed: int) -> None:
    rng = np.random.default_rng([seed, *name.encode()])
    voice = EspeakVoices(seed) if name == "espeak" else PiperVoice(name, seed)
    spoken = 0.0
    for number, text in enumerate(utterances(rng), start=1):
        audio, rate = voice.say(text, rng.uniform(*PACES))
        with replacing(folder / f"{name}-{number:03}.flac") as path:
            sf.write(path, audio * (PEAK / np.abs(audio).max()), rate, format="FLAC")
        spoken += len(audio) / rate
        if spoken >= seconds:
            print(f"{name}: {number} utterances, {spoken:.0f} s", flush=True)
            return


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name, minutes in MINUTES.items():
        if name == "espeak" and not shutil.which("espeak-ng"):
            print("espeak: skipped, as espeak-ng is not installed")
        else:
            write_voice(name, 60 * minutes, args.folder, args.seed)


if __name__ == "__main__":
    script.run(main, extra="voices")
