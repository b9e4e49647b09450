import numpy as np
import pytest

from echocancel._native.lanes import unpack_complex, zeros
from echocancel.engine.stages.filter_bank import (
    OVERLAP,
    analyse,
    new_filter_bank,
    new_spectrum,
    overlap_add,
    revise,
)
from tools.compile.standalone import standalone


@standalone
def round_trip(bank, signal, spectrum, output):
    analyse(bank, signal, spectrum)
    overlap_add(bank, spectrum, output)


@pytest.mark.parametrize("rate", [8000, 8800, 11025, 16000, 44100, 96000])
def test_matches_numpys_fft_and_gives_the_signal_back(rate):
    bank = new_filter_bank(rate)
    hop, size = bank.hop, OVERLAP * bank.hop
    signal = np.random.default_rng(0).standard_normal(2 * size, np.float32)
    spectrum, output = new_spectrum(bank), zeros(size + hop)
    for start in range(0, size, hop):
        round_trip(bank, signal[start:], spectrum, output)
    frame = signal[start : start + size] * bank.analysis_window.ravel()
    expected = np.fft.fft(frame, 2 * size)[1:size:2]
    assert unpack_complex(spectrum)[: size // 2] == pytest.approx(expected, abs=1e-5)
    assert output[:hop] == pytest.approx(signal[start : start + hop], abs=1e-5)


@standalone
def revised(bank, change, output):
    revise(bank, change, output)


def test_revising_a_frame_changes_only_what_is_not_yet_heard():
    bank = new_filter_bank(16000)
    hop, size = bank.hop, OVERLAP * bank.hop
    spectrum, output = new_spectrum(bank), zeros(size + hop)
    round_trip(bank, np.random.default_rng(0).standard_normal(size, np.float32), spectrum, output)
    before = output.copy()
    spectrum *= -1
    revised(bank, spectrum, output)
    assert np.array_equal(output[:hop], before[:hop])
    assert np.abs(output[2 * hop :]).max() < 1e-5 < before[2 * hop :].std()  # it fades in before that
