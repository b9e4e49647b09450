import numpy as np
import pytest

from echocancel._native.lanes import load, pack, unpack_complex
from echocancel.filters import subband
from echocancel.filters.subband import GROUP, adapt, new_far_line, new_subband_filter, sum_groups
from tools.compile.standalone import standalone

TAPS = 12


@standalone
def step(f, line, mic, prior):
    sum_groups(line, 0)
    adapt(f, line, 0, load(mic, 0), load(prior, 0), True)


def test_each_bin_follows_equations_14_to_16_and_24_to_25():
    """The regularization is the engine's own, so it is read from the filter; the rest is the paper's."""
    rng = np.random.default_rng(0)
    far, hiss = rng.standard_normal((2, 150, 2)) @ [1, 1j]
    mic = np.convolve(far, [0, 0, 0, 0.8j, -0.4, 0.1])[: len(far)] + 0.05 * hiss
    f, line, prior = (
        new_subband_filter(np.array([TAPS // GROUP]), 1, 1e-3),
        new_far_line(1, 1, TAPS),
        pack(np.full(16, 0.05)),
    )
    h, d = np.zeros(TAPS, complex), np.zeros(2, complex)
    X, P = np.zeros((2, TAPS, 2), complex)
    for x, heard in zip(far, mic, strict=True):
        line.head[0] = (line.head[0] - 1) % line.spectra.shape[2]
        line.spectra[0, 0, line.head[0]] = pack(np.full(16, x))[0]
        step(f, line, pack(np.full(16, heard)), prior)

        X, d = np.c_[np.r_[x, X[:-1, 0]], X[:, 0]], np.r_[heard, d[0]]
        norms = np.linalg.norm(h.reshape(-1, GROUP), axis=1)
        gamma = np.maximum(subband._RHO * max(subband._Q, norms.max()), norms)
        P = np.c_[np.repeat(gamma / gamma.mean(), GROUP) * X[:, 0].conj(), P[:, 0]]
        R, e = X.T @ P, d - X.T @ h
        power = max(f.error_power[0, 0], subband._ONSET_SHARE * abs(e[0]) ** 2)
        delta = subband._OVERLAP_PENALTY * power * R[0, 0].real / f.misfit[0, 0]
        h = h + P @ np.linalg.solve(R + delta * np.eye(2), e)
        assert unpack_complex(f.error)[0] == pytest.approx(e[0], abs=1e-4)
    assert unpack_complex(f.weights)[0, 0] == pytest.approx(h, abs=1e-4)
    assert h[3:6] == pytest.approx([0.8j, -0.4, 0.1], abs=0.05)
