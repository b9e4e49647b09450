import numpy as np
import pytest
from scipy import signal

from echocancel.engine.stages.filter_bank import hop_for
from echocancel.engine.stages.high_pass import HIGH_PASS_HZ, apply_high_pass, new_high_pass
from tools.compile.standalone import standalone


@standalone
def filter_in_hops(high_pass, hop, samples, out):
    for at in range(0, len(out), hop):
        apply_high_pass(high_pass, 0, samples[at : at + hop + 1], out[at : at + hop])


def filtered(audio, rate):
    hop = hop_for(rate)
    out = np.zeros(len(audio) // hop * hop, "f")
    filter_in_hops(new_high_pass(rate, 1), hop, np.r_[0, audio].astype("f"), out)
    return out


@pytest.mark.parametrize("rate", [8000, 11025, 16000, 44100, 96000])
def test_it_is_the_butterworth_filter_to_within_100_db(rate):
    rumble = np.sin(2 * np.pi * 30 / rate * np.arange(rate))
    audio = (0.2 + 0.5 * rumble + 0.1 * np.random.default_rng(0).standard_normal(rate)).astype("f")
    out = filtered(audio, rate)
    wanted = signal.lfilter(*signal.butter(2, HIGH_PASS_HZ, "highpass", fs=rate), audio.astype(float))
    assert np.std(out - wanted[: len(out)]) < 1e-5 * np.std(wanted)


@pytest.mark.parametrize("rate", [8000, 48000])
def test_a_constant_becomes_digital_silence(rate):
    out = filtered(np.full(rate, 0.7), rate)
    assert out[0] > 0.6 and not out[rate // 5 :].any()
