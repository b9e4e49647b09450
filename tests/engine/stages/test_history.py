import numpy as np

from echocancel.engine.stages.filter_bank import new_filter_bank, new_spectrum
from echocancel.engine.stages.history import analyse_past, append_hop, new_history, new_inlet
from tools.compile.standalone import standalone


@standalone
def append_and_analyse(bank, history, inlet, ages, spectra):
    append_hop(history, inlet)
    for index in range(len(ages)):
        analyse_past(bank, history, 1, ages[index], spectra[index])


def test_skipping_silence_changes_no_spectrum():
    bank, ages = new_filter_bank(8000), np.array([-15, 0, 1, 39, 40, 41, 200])
    skipping, plain = (new_history(2, bank.hop, 400) for _ in range(2))
    inlet, spectra = new_inlet(8000, 2, bank.hop), np.zeros((2, len(ages), *new_spectrum(bank).shape), "f")
    for hop in range(40):
        inlet.samples[1, -1] = hop in (0, 14, 15, 33)  # a click at the very end of a hop, in one channel
        plain.silence[0] = -1000
        append_and_analyse(bank, skipping, inlet, ages, spectra[0])
        append_and_analyse(bank, plain, inlet, ages, spectra[1])
        assert np.array_equal(*spectra)
    assert skipping.silence[0] == 6 * bank.hop and spectra.any()
