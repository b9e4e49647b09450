"""Synthetic voices: Piper's neural ones (the `voices` extra) and espeak-ng's formant ones."""

import io
import json
import subprocess

import numpy as np
import soundfile as sf

PIPER_REPOSITORY = "rhasspy/piper-voices"  # on the Hugging Face hub
PIPER_VOICES = {
    "ljspeech": "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx",
    "john": "en/en_US/john/medium/en_US-john-medium.onnx",
    "cori": "en/en_GB/cori/high/en_GB-cori-high.onnx",
}
ESPEAK_ACCENTS = ("en-us", "en-gb", "en-gb-scotland", "en-gb-x-rp", "en-029")
ESPEAK_VARIANTS = ("m1", "m2", "m3", "m4", "m7", "f1", "f2", "f3", "f4", "f5", "klatt", "klatt3", "grandma")
ESPEAK_WORDS_A_MINUTE = 170
ESPEAK_PITCHES = (25, 80)  # of 0 to 99; the extremes no longer sound like speech


class PiperVoice:
    """One Piper voice, downloaded on first use. The same seed and sentences give the same audio."""

    def __init__(self, name: str, seed: int) -> None:
        import onnxruntime
        import piper
        from huggingface_hub import hf_hub_download

        model = hf_hub_download(PIPER_REPOSITORY, PIPER_VOICES[name])
        config = hf_hub_download(PIPER_REPOSITORY, f"{PIPER_VOICES[name]}.json")
        onnxruntime.set_seed(seed)  # the model draws its own noise
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1  # so that sums are taken in one order
        with open(config, encoding="utf-8") as file:
            settings = piper.PiperConfig.from_dict(json.load(file))
        self._voice = piper.PiperVoice(onnxruntime.InferenceSession(model, options), settings)

    def say(self, text: str, pace: float = 1.0) -> tuple[np.ndarray, int]:
        """The audio and its rate. A `pace` above 1 is faster."""
        from piper import SynthesisConfig

        chunks = self._voice.synthesize(text, SynthesisConfig(length_scale=1 / pace))
        return np.concatenate([chunk.audio_float_array for chunk in chunks]), self._voice.config.sample_rate


class EspeakVoices:
    """espeak-ng, with another accent, timbre and pitch for each utterance."""

    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def say(self, text: str, pace: float = 1.0) -> tuple[np.ndarray, int]:
        """The audio and its rate. A `pace` above 1 is faster."""
        voice = f"{self._rng.choice(ESPEAK_ACCENTS)}+{self._rng.choice(ESPEAK_VARIANTS)}"
        pitch, speed = self._rng.integers(*ESPEAK_PITCHES), round(ESPEAK_WORDS_A_MINUTE * pace)
        command = ["espeak-ng", "--stdout", "-v", voice, "-p", str(pitch), "-s", str(speed)]
        spoken = subprocess.run(command, input=text.encode(), capture_output=True, check=True)
        return sf.read(io.BytesIO(spoken.stdout), dtype="float32")
