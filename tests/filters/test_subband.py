import numpy as np
import pytest

from echocancel._native import interpreter
from echocancel._native.lanes import load, pack, unpack_complex
from echocancel.filters import subband
from echocancel.filters.subband import (
    GROUP,
    adapt,
    advance,
    begin_hop,
    correlate,
    estimate,
    new_delay_line,
    new_groups,
    new_subband_filter,
    put_far,
    set_gains,
)
from tools.compile.standalone import standalone

AGES = [3, 0, 12]  # of the groups that have weights, in no order; the taps between them have none
TAPS = np.add.outer(AGES, range(GROUP)).ravel()


@standalone
def step(f, groups, line, far, mic, prior):
    advance(line)
    put_far(line, 0, 0, 0, load(far, 0))
    energy, cross = correlate(f, groups, line, 0, 0, groups.counts[0], begin_hop(groups, line, 0))
    estimate(f, groups, line, 0, energy, cross)
    adapt(f, 0, 9, load(mic, 0) - load(f.echo, 0), load(prior, 0), 1e-3 * load(prior, 0))


@standalone
def gains_from_norms(groups, floors):
    set_gains(groups, 0, floors)


@standalone
def replace_frame(line, age, far):
    put_far(line, 0, 0, age, load(far, 0))


def some_groups(norms):
    groups = new_groups(np.array([len(AGES)]))
    groups.counts[0], groups.ages[:], groups.gains[:] = len(AGES), AGES, np.c_[norms]
    gains_from_norms(groups, np.zeros(len(AGES), np.float32))
    return groups


def test_gains_follow_equations_14_to_16():
    norms = np.array([0.9, 0.001, 0.2])
    gamma = np.maximum(subband._RHO * norms.max(), norms)
    assert some_groups(norms).gains[:, 0] * len(TAPS) == pytest.approx(gamma / gamma.mean())


def test_each_bin_follows_equations_24_and_25():
    """The regularization is the engine's own, so it is read from the filter; the rest is the paper's."""
    rng = np.random.default_rng(0)
    far, hiss = np.rint(20 * rng.standard_normal((2, 200, 2))) / 16 @ [1, 1j]  # which 8 bits hold
    path = np.zeros(15, complex)
    path[[3, 4, 5, 13]] = 0.8j, -0.4, 0.1, 0.3
    mic = np.convolve(far, path)[: len(far)] + 0.05 * hiss
    groups = some_groups([0.9, 0.1, 0.3])
    f = new_subband_filter(np.array([len(AGES)]))
    line = new_delay_line(1, 1, 15)
    gains, h, d = np.repeat(groups.gains[:, 0], GROUP), np.zeros(len(TAPS), complex), np.zeros(2, complex)
    past, (X, P) = np.zeros(15, complex), np.zeros((2, len(TAPS), 2), complex)
    for x, heard in zip(far, mic, strict=True):
        step(f, groups, line, *(pack(np.full(16, value)) for value in (x, heard, 0.05)))

        word = line.spectra[0, 0, line.head[0], :1]
        stored = complex(word.view(np.float32)[0], (word << 16).view(np.float32)[0])
        assert stored == pytest.approx(x, rel=2**-8)
        past, d = np.r_[stored, past[:-1]], np.r_[heard, d[0]]
        X, P = np.c_[past[TAPS], X[:, 0]], np.c_[gains * past[TAPS].conj(), P[:, 0]]
        R, e = X.T @ P, d - X.T @ h
        assert heard - unpack_complex(f.echo)[0] == pytest.approx(e[0], abs=1e-4)
        power = max(f.error_power[0, 0], subband._ONSET_SHARE * abs(e[0]) ** 2)
        delta = subband._OVERLAP_PENALTY * power * R[0, 0].real / f.expected_residual[0, 0]
        delta = max(delta, subband._LEAST_DELTA * R.diagonal().real.max())
        h = h + P @ np.linalg.solve(R + delta * np.eye(2), e)
    assert h == pytest.approx(path[TAPS], abs=0.05)


@pytest.mark.parametrize("change", ["nothing", "gains", "past", "skipped hop"])
def test_the_kept_terms_of_the_matrix_never_go_stale(change):
    rng = np.random.default_rng(0)
    groups, f, line = (
        some_groups([0.9, 0.1, 0.3]),
        new_subband_filter(np.array([3])),
        new_delay_line(1, 1, 15),
    )
    for hop in range(40):
        far, mic = (pack(rng.standard_normal((16, 2)) @ [1, 1j]) for _ in range(2))
        if hop % 7 == 6 and change == "gains":
            groups.gains[:] = rng.random(groups.gains.shape)
            gains_from_norms(groups, np.zeros(len(AGES), np.float32))
        elif hop % 7 == 6 and change == "past":
            replace_frame(line, 4, 3 * mic)
        elif hop % 7 == 6 and change == "skipped hop":
            interpreter.call(advance, line)
            replace_frame(line, 0, mic)
        step(f, groups, line, far, mic, pack(np.full(16, 0.05)))

        words = np.roll(line.spectra[0, 0, : line.length], -line.head[0], axis=0)
        x, gains = words.view(np.float32) + 1j * (words << 16).view(np.float32), groups.gains.repeat(GROUP, 0)
        assert f.energy[subband.NEWEST, 0] == pytest.approx((gains * abs(x[TAPS]) ** 2).sum(0), abs=1e-5)
        assert unpack_complex(f.cross) == pytest.approx(
            (gains * x[TAPS] * x[TAPS + 1].conj()).sum(0), abs=1e-5
        )
