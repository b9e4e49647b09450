"""The half of the training recipe that runs without torch."""

import numpy as np
import pytest
from scipy.signal import welch

from tools.train.denoiser_examples import denoiser_example
from tools.train.examples import COMPRESSION, example
from tools.train.synthetic.calls import Odds, make_call
from tools.train.synthetic.material import decode_material
from tools.train.synthetic.scenery import scenery
from tools.train.synthetic.shaping import active_rms, rms

pytestmark = pytest.mark.slow


def level_db(compressed):
    return 10 * np.log10(np.sum(compressed.astype(float) ** (2 / COMPRESSION)))


def test_examples_are_seeded_and_ask_for_the_voice_without_the_echo(material):
    odds = Odds(far=1, echo=1, voice=1, performance=0)
    first, again = (example(np.random.default_rng(1), material, odds) for _ in range(2))
    assert first.shape == (1200,) and first.tobytes() == again.tobytes()
    speaking, wanted = first["speaking"], first["voice"] / 255 * first["error"]
    # The target is a little lower than the voice wherever the echo has bent its phase.
    assert 0 < level_db(first["clean"][speaking]) - level_db(wanted[speaking]) < 2
    assert level_db(wanted[~speaking]) < level_db(first["error"][~speaking]) - 10
    assert first["near"].mean() > first["voice"].mean()


def test_a_call_with_no_echo_asks_for_everything_to_be_kept(material):
    steps = example(np.random.default_rng(2), material, Odds(far=0, voice=1))
    assert np.median(steps["near"][steps["speaking"], 2:40]) > 250


def test_a_buried_voice_lies_far_under_its_echo(material):
    for seed in range(5):
        call = make_call(np.random.default_rng(seed), material, Odds(far=1, voice=1, rough=0, buried=1))
        assert active_rms(call.mic - call.voice - call.noise) > 3 * active_rms(call.voice)


def test_the_denoisers_examples_are_seeded_and_ask_for_the_voice_alone(material):
    first, again = (denoiser_example(np.random.default_rng(1), material) for _ in range(2))
    assert first.shape == (1200,) and first.tobytes() == again.tobytes()
    assert first["features"].any(axis=(0, 1)).all()
    kept = first["voice"].mean(axis=1) / 255
    assert kept[first["speaking"]].mean() > kept[~first["speaking"]].mean() + 0.2


def test_scenery_is_not_duller_at_the_top_of_the_band_than_a_voice(material):
    hiss = [(np.random.default_rng(0).standard_normal(48000, np.float32), 48000)]
    drops_db = []
    for seed in range(40):
        audio = scenery(
            np.random.default_rng(seed), material._replace(noise=hiss, typing=hiss), 64000, 16000, True
        )
        assert audio.shape == (64000,) and rms(audio) == pytest.approx(1)
        powers = welch(audio, nperseg=64)[1]  # Each bin is 250 Hz wide.
        drops_db.append(10 * np.log10(powers[22] / powers[29]))
    assert np.median(drops_db) < 2


def test_validation_shares_no_clip_with_training(material):
    for held_out, rest, clips in zip(material.part(True), material.part(False), material, strict=True):
        lengths = [[len(audio) for audio, _ in part] for part in (held_out, rest)]
        assert all(lengths) and sorted(lengths[0] + lengths[1]) == sorted(len(audio) for audio, _ in clips)


def test_a_missing_kind_of_material_is_named(tmp_path):
    with pytest.raises(ValueError, match="speech holds no audio"):
        decode_material(tmp_path, tmp_path / "decoded")
