"""Compare `gain_control=True` with WebRTC's gain control, in a Markdown table.

    python -m tools.measure.gain RECORDINGS --speech SPEECH --match farend_singletalk

Needs the `compare` extra. In each synthetic call the far end talks for 6 s, the near end for 12, the far
end for 12, and both for 6. Each call is made with the near voice at three levels. The columns are means:

  Voice at N dBFS  Its level in the output, from 4 s into its turn.
  Spread           Between the loudest and the quietest of those three, in dB. Less is better.
  Echo left        The output's level in the far end's second turn, after the quietest voice.
  Under the voice  How far that lies below that voice, in dB. More is better.
  Peak             The largest sample of any call.
  Real echo left   The output's level on the RECORDINGS, which should hold the far end alone.
"""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import signal

from echocancel import cancel
from tests.signals import noise, room
from tools import script
from tools.audio import fit, level_db, read, with_level
from tools.measure import recordings
from tools.measure.peers import WIDEBAND

_VOICES_DBFS, _FAR_DBFS, _ECHO_DBFS, _NOISE_DBFS = (-46, -36, -18), -22, -32, -74
_SECONDS, _DELAY_FRAMES = 36, WIDEBAND // 20
_VOICE_ALONE, _ECHO_ALONE = slice(10 * WIDEBAND, 18 * WIDEBAND), slice(19 * WIDEBAND, 30 * WIDEBAND)


def _webrtc(far: np.ndarray, mic: np.ndarray) -> np.ndarray:
    from pywebrtc_audio import AudioProcessor

    return AudioProcessor(WIDEBAND, echo_cancellation=True, auto_gain_control=True).process(mic, far)


def _ours_then_webrtc(far: np.ndarray, mic: np.ndarray) -> np.ndarray:
    from pywebrtc_audio import GainController

    return GainController(WIDEBAND).process(cancel(far, mic, WIDEBAND, line_up=False))


CHAINS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "echocancel, no gain control": partial(cancel, sample_rate=WIDEBAND, line_up=False),
    "WebRTC's AEC3 and AGC2": _webrtc,
    "echocancel, then AGC2": _ours_then_webrtc,
    "echocancel, `gain_control=True`": partial(
        cancel, sample_rate=WIDEBAND, line_up=False, gain_control=True
    ),
}


def call(seed: int, speech: Sequence[Path], voice_dbfs: float) -> tuple[np.ndarray, np.ndarray]:
    rng, frames = np.random.default_rng(seed), _SECONDS * WIDEBAND

    def turn(start: int, stop: int, dbfs: float) -> np.ndarray:
        words = recordings.words(rng, speech, (stop - start) * WIDEBAND, WIDEBAND)
        return fit(with_level(words, dbfs), frames, start * WIDEBAND)

    far = turn(0, 6, _FAR_DBFS) + turn(18, 36, _FAR_DBFS)
    near = turn(6, 18, voice_dbfs) + turn(30, 36, voice_dbfs)
    echo = with_level(fit(signal.fftconvolve(far, room(rng, WIDEBAND)), frames, _DELAY_FRAMES), _ECHO_DBFS)
    return far.astype(np.float32), (echo + near + noise(rng, frames, _NOISE_DBFS)).clip(-1, 1).astype(
        np.float32
    )


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("folder", metavar="RECORDINGS", type=Path, help="pairs, as for `compare`")
    parser.add_argument("--match", nargs="+", default=[""], metavar="TEXT", help="only names with this text")
    parser.add_argument("--speech", type=Path, help="utterances for both ends (default: the samples' voice)")
    parser.add_argument("--calls", type=int, default=10)
    args, rows = parser.parse_args(), []
    speech = recordings.utterances(args.speech)
    real = [
        (read(pair.far, WIDEBAND)[0], read(pair.mic, WIDEBAND)[0])
        for pair in recordings.find(args.folder, args.match).values()
    ]
    script.note(f"{len(real)} recordings")
    for name, chain in CHAINS.items():
        script.note(name)
        outs = (chain(*call(seed, speech, dbfs)) for seed in range(args.calls) for dbfs in _VOICES_DBFS)
        figures = [
            (level_db(out[_VOICE_ALONE]), level_db(out[_ECHO_ALONE]), np.abs(out).max()) for out in outs
        ]
        voices, echoes, peaks = np.reshape(np.transpose(figures), (3, args.calls, len(_VOICES_DBFS)))
        means = (
            *voices.mean(0),
            np.ptp(voices, axis=1).mean(),
            echoes[:, 0].mean(),
            (voices - echoes)[:, 0].mean(),
        )
        left = np.mean([level_db(chain(fit(far, len(mic)), mic)) for far, mic in real])
        rows.append([name, *(f"{mean:.1f}" for mean in means), f"{peaks.max():.2f}", f"{left:.1f}"])
    levels = (f"Voice at {dbfs} dBFS" for dbfs in _VOICES_DBFS)
    script.print_table(
        ["Chain", *levels, "Spread", "Echo left", "Under the voice", "Peak", "Real echo left"], rows
    )


if __name__ == "__main__":
    script.run(main, extra="compare")
