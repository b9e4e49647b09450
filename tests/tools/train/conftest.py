import numpy as np
import pytest
import soundfile as sf

from tests.signals import noise, room, speech
from tools.train.synthetic.material import decode_material, read_material


@pytest.fixture(scope="package")
def material_folder(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("material")
    kinds = {name: speech(rng, 9) for name in ("speech", "singing", "instruments", "music")}
    for name, audio in (kinds | {"rooms": room(rng), "noise": noise(rng, 32000, -30)}).items():
        (folder / name).mkdir()
        for number in range(12):
            stem = f"keystrokes-{number:02}" if name == "noise" else number
            sf.write(folder / name / f"{stem}.wav", audio[number:] / 4, 16000)
    return folder


@pytest.fixture(scope="package")
def material(material_folder, tmp_path_factory):
    decoded = tmp_path_factory.mktemp("decoded")
    decode_material(material_folder, decoded)
    return read_material(decoded)
