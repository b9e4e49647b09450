import numpy as np

from echocancel.files.processing import process_files
from echocancel.files.settings import Settings
from tests.formats.inputs import piped


def through_a_pipe(folder, far, mic):
    both = np.c_[np.pad(far, (0, len(mic)))[: len(mic)], mic].astype(np.float32)
    pipe = piped(folder / "pipe", both.tobytes(), 1 << 16)
    return process_files(pipe, pipe, folder / "out.wav", Settings(far_channel=(1,), raw="f32le,16000,2"))
