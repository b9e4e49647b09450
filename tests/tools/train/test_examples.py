"""The half of the training recipe that runs without torch."""

import numpy as np
import pytest
import soundfile as sf

from tests.signals import noise, room, speech
from tools.train.denoiser_examples import denoiser_example
from tools.train.examples import example
from tools.train.synthetic.sources import read_material


@pytest.fixture(scope="module")
def material(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("material")
    kinds = {
        "speech": speech(rng, 9),
        "rooms": room(rng),
        "noise": noise(rng, 32000, -30),
        "music": speech(rng, 2),
    }
    for name, audio in kinds.items():
        (folder / name).mkdir()
        for number in range(12):
            stem = f"keystrokes-{number:02}" if name == "noise" else number
            sf.write(folder / name / f"{stem}.wav", audio[number:] / 4, 16000)
    return read_material(folder)


def test_examples_are_seeded_and_ask_for_the_voice_without_the_echo(material):
    first, again = (example(np.random.default_rng(1), material, False) for _ in range(2))
    assert first.shape == (1200,) and first.tobytes() == again.tobytes()
    kept = first["voice"].mean(axis=1) / 255
    assert kept[first["speaking"]].mean() > kept[~first["speaking"]].mean() + 0.3
    assert first["near"].mean() > first["voice"].mean()


def test_the_denoisers_examples_are_seeded_and_ask_for_the_voice_alone(material):
    first, again = (denoiser_example(np.random.default_rng(1), material) for _ in range(2))
    assert first.shape == (1200,) and first.tobytes() == again.tobytes()
    assert first["features"].any(axis=(0, 1)).all()
    kept = first["voice"].mean(axis=1) / 255
    assert kept[first["speaking"]].mean() > kept[~first["speaking"]].mean() + 0.2


def test_validation_shares_no_clip_with_training(material):
    held_out, rest = (vars(material.part(each)) for each in (True, False))
    for kind, clips in vars(material).items():
        lengths = [[len(audio) for audio, _ in part[kind]] for part in (held_out, rest)]
        assert all(lengths) and sorted(lengths[0] + lengths[1]) == sorted(len(audio) for audio, _ in clips)
