"""Make the synthetic calls in samples/ from Piper voices and simulated echo paths.

    python -m tools.synthesise.make_samples

Needs the `voices` extra. samples/README.md describes the calls.
"""

from pathlib import Path

import numpy as np
import soundfile as sf
from scipy import signal

from echocancel._atomic import replacing
from tools import script
from tools.audio import SAMPLES, fit, resample, with_level
from tools.synthesise.voices import PiperVoice

Call = dict[str, np.ndarray]  # "far", "mic" and, if somebody speaks at the microphone, "near"

WIDEBAND, NARROWBAND = 16_000, 8_000
FAR_VOICE, NEAR_VOICE = "john", "ljspeech"
FAR_DBFS = -24
NOISE_DBFS = -68  # a quiet room
LOUDSPEAKER_HZ = (180, 7_000)  # a laptop's
TELEPHONE_HZ = (300, 3_400)

# None of these is in sentences.txt, which the suppressor is trained on.
FAR_TEXT = (
    "Good morning, and thank you for calling. This is the voice that comes out of the loudspeaker. "
    "It bounces around the room and lands in the microphone a moment later. "
    "I am going to keep talking, even if somebody tries to interrupt me, "
    "because that is the hardest thing for an echo canceller to deal with."
)
NEAR_TEXT = "Sorry to cut in, but mine is the only voice you should hear."


def speak(voice: PiperVoice, text: str, rate: int, dbfs: float) -> np.ndarray:
    return with_level(resample(*voice.say(text), rate), dbfs)


def band_pass(audio: np.ndarray, band_hz: tuple[int, int], rate: int) -> np.ndarray:
    return signal.sosfilt(signal.butter(2, band_hz, "bandpass", fs=rate, output="sos"), audio)


def echo_path(rng: np.random.Generator, rate: int, delay_ms: float, rt60: float) -> np.ndarray:
    """A direct sound after `delay_ms`, then reflections of the same energy that die away in `rt60` s."""
    times = np.arange(round(rt60 * rate)) / rate
    path = rng.standard_normal(len(times)) * 10 ** (-3 * times / rt60)
    path[0] = np.linalg.norm(path)
    return np.pad(path, (round(delay_ms * rate / 1000), 0))


def echo_of(played: np.ndarray, path: np.ndarray, dbfs: float) -> np.ndarray:
    return with_level(signal.fftconvolve(played, path)[: len(played)], dbfs)


def room_call(rng: np.random.Generator, far_voice: PiperVoice, near_voice: PiperVoice) -> Call:
    rate, frames = WIDEBAND, 12 * WIDEBAND
    far = fit(speak(far_voice, FAR_TEXT, rate, FAR_DBFS), frames)
    near = fit(speak(near_voice, NEAR_TEXT, rate, -28), frames, start=7 * rate)
    echo = echo_of(band_pass(far, LOUDSPEAKER_HZ, rate), echo_path(rng, rate, delay_ms=80, rt60=0.25), -26)
    return {"far": far, "mic": echo + near, "near": near}


def wireless_call(rng: np.random.Generator, far_voice: PiperVoice, _: PiperVoice) -> Call:
    rate, frames, drift = WIDEBAND, 10 * WIDEBAND, 60e-6
    far = fit(speak(far_voice, FAR_TEXT, rate, FAR_DBFS), frames)
    overdriven = np.tanh(far / np.abs(far).max())
    played = fit(resample(band_pass(overdriven, LOUDSPEAKER_HZ, rate), rate, rate * (1 + drift)), frames)
    return {"far": far, "mic": echo_of(played, echo_path(rng, rate, delay_ms=420, rt60=0.35), -24)}


def headset_call(_: np.random.Generator, far_voice: PiperVoice, near_voice: PiperVoice) -> Call:
    rate, frames = WIDEBAND, 5 * WIDEBAND
    near = fit(speak(near_voice, NEAR_TEXT, rate, -26), frames, start=rate // 2)
    return {"far": fit(speak(far_voice, FAR_TEXT, rate, FAR_DBFS), frames), "mic": near, "near": near}


def line_call(rng: np.random.Generator, far_voice: PiperVoice, near_voice: PiperVoice) -> Call:
    rate, frames = NARROWBAND, 12 * NARROWBAND
    far = fit(band_pass(speak(far_voice, FAR_TEXT, rate, FAR_DBFS), TELEPHONE_HZ, rate), frames)
    near = fit(band_pass(speak(near_voice, NEAR_TEXT, rate, -26), TELEPHONE_HZ, rate), frames, start=7 * rate)
    hybrid = echo_path(rng, rate, delay_ms=30, rt60=0.008)
    return {"far": far, "mic": echo_of(far, hybrid, -32) + near, "near": near}


CALLS = {
    "call": (room_call, WIDEBAND),
    "wireless": (wireless_call, WIDEBAND),
    "headset": (headset_call, WIDEBAND),
    "line": (line_call, NARROWBAND),
}


def main() -> None:
    parser = script.parser(__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=SAMPLES)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(args.seed)
    voices = PiperVoice(FAR_VOICE, args.seed), PiperVoice(NEAR_VOICE, args.seed)
    for name, (make, rate) in CALLS.items():
        call = make(rng, *voices)
        call["mic"] = call["mic"] + with_level(rng.standard_normal(len(call["mic"])), NOISE_DBFS)
        for part, audio in call.items():
            with replacing(args.folder / f"{name}_{part}.wav") as path:
                sf.write(path, audio, rate, "PCM_16", format="WAV")
        print(f"{name}: {len(call['mic']) / rate:.0f} s at {rate} Hz")


if __name__ == "__main__":
    script.run(main, extra="voices")
