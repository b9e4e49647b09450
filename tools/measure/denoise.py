"""Compare `noise_suppression=True` with WebRTC's noise suppressor and RNNoise, in a Markdown table.

    python -m tools.measure.denoise NOISES --speech SPEECH

Needs the `compare` extra. Each recording in NOISES is mixed with a voice at 16 kHz, as loud as it and 10 dB
under it. The voice begins after 3 s, and what follows is scored. Higher is better in every column:

  Voice, Background, Overall  DNSMOS, 1 to 5: a model's prediction of how listeners would rate them.
  STOI                        How intelligible the voice stays, 0 to 1.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import signal

from echocancel import cancel
from tools import script
from tools.audio import fit, read, resample, with_level
from tools.measure import recordings
from tools.measure.peers import FULLBAND, WIDEBAND, pcm_frames

_SPOKEN = slice(3 * WIDEBAND, round(12.1 * WIDEBAND))  # DNSMOS rates 9.01 s at a time
_VOICE_DBFS, _NOISE_DBFS = -26, (-26, -36)
_LONGEST_LATENCY = WIDEBAND // 20


def _webrtc(mic: np.ndarray) -> np.ndarray:
    from livekit.rtc import AudioFrame, AudioProcessingModule

    module, frames = AudioProcessingModule(noise_suppression=True), pcm_frames(mic, WIDEBAND)
    for pcm in frames:
        module.process_stream(frame := AudioFrame(pcm.tobytes(), WIDEBAND, 1, len(pcm)))
        pcm[:] = frame.data
    return frames.ravel() / 2**15


def _rnnoise(mic: np.ndarray) -> np.ndarray:
    from pyrnnoise import rnnoise

    state, frames = rnnoise.create(), pcm_frames(resample(mic, WIDEBAND, FULLBAND), FULLBAND)
    out = np.concatenate([rnnoise.process_mono_frame(state, pcm)[0] for pcm in frames])
    rnnoise.destroy(state)
    return resample(out / 2**15, FULLBAND, WIDEBAND)


SUPPRESSORS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "Untouched": lambda mic: mic,
    "WebRTC": _webrtc,
    "RNNoise": _rnnoise,
    "echocancel": lambda mic: cancel(0 * mic, mic, WIDEBAND, line_up=False, noise_suppression=True),
}


def score(voice: np.ndarray, out: np.ndarray) -> list[float]:
    """The peers do not report their latency, so `out` is lined up by the voice."""
    from pystoi import stoi
    from speechmos import dnsmos

    late = out[_SPOKEN.start : _SPOKEN.stop + _LONGEST_LATENCY]
    kept = late[np.argmax(signal.correlate(late, voice, "valid")) :][: len(voice)]
    ratings = dnsmos.run(kept.clip(-1, 1), WIDEBAND)
    return [*(ratings[f"{name}_mos"] for name in ("sig", "bak", "ovrl")), stoi(voice, kept, WIDEBAND)]


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("noises", metavar="NOISES", type=Path, help="a folder of recorded noise")
    parser.add_argument("--speech", type=Path, help="utterances to mix in (default: the samples' voice)")
    args, rng = parser.parse_args(), np.random.default_rng(0)
    speech, frames = recordings.utterances(args.speech), _SPOKEN.stop + WIDEBAND
    scores: dict[str, list[list[float]]] = {name: [] for name in SUPPRESSORS}
    for path in recordings.utterances(args.noises):
        script.note(path.name)
        noise = np.resize(read(path, WIDEBAND)[0], frames)
        for dbfs in _NOISE_DBFS:
            voice = with_level(
                recordings.words(rng, speech, _SPOKEN.stop - _SPOKEN.start, WIDEBAND), _VOICE_DBFS
            )
            mic = (fit(voice, frames, _SPOKEN.start) + with_level(noise, dbfs)).clip(-1, 1)
            for name, suppress in SUPPRESSORS.items():
                scores[name].append(score(voice, suppress(mic)))
    rows = ([name, *(f"{mean:.2f}" for mean in np.mean(each, axis=0))] for name, each in scores.items())
    script.print_table(["Suppressor", "Voice", "Background", "Overall", "STOI"], rows)


if __name__ == "__main__":
    script.run(main, extra="compare")
