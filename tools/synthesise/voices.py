"""Piper's synthetic voices, from the `voices` extra."""

import json

import numpy as np

PIPER_REPOSITORY = "rhasspy/piper-voices"  # on the Hugging Face hub
PIPER_VOICES = {
    "ljspeech": "en/en_US/ljspeech/medium/en_US-ljspeech-medium.onnx",
    "john": "en/en_US/john/medium/en_US-john-medium.onnx",
    "cori": "en/en_GB/cori/high/en_GB-cori-high.onnx",
}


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
