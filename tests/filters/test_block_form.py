import numpy as np
import pytest

from echocancel.filters import block_form
from echocancel.filters.projection import advance, slot_of, solve_steps
from echocancel.filters.regressor import newest
from tools.compile.standalone import standalone

LENGTH, ORDER, SIZE, BLOCK = 128, 8, 32, 4
RHO, Q, DELTA = 0.1, 0.01, 0.05


@standalone
def adapt(state, far, mic):
    for n in range(len(far)):
        advance(state, far[n])
        error = mic[n]
        for tap in range(LENGTH):
            error -= state.weights[tap] * state.regressor.samples[newest(state.regressor) + tap]
        state.errors[slot_of(state, 0)] = error
        if n % BLOCK == BLOCK - 1:
            block_form.take_columns(state, BLOCK, RHO, Q)
            solve_steps(state, error, 1.0, DELTA)
            block_form.apply_steps(state)


def plain_weights(far, mic):
    """The paper's (23) to (25) with whole matrices, and a step after each block."""
    columns = np.lib.stride_tricks.sliding_window_view(np.pad(far, (LENGTH + ORDER - 1, 0)), LENGTH)[:, ::-1]
    weights, weighted, mic = np.zeros(LENGTH), np.zeros((ORDER, LENGTH)), np.pad(mic, (ORDER, 0))
    for stop in range(ORDER + BLOCK, len(mic) + 1, BLOCK):
        norms, x = np.linalg.norm(weights.reshape(-1, SIZE), axis=1), columns[stop - ORDER : stop]
        gammas = np.maximum(norms, RHO * max(Q, norms.max()))
        weighted = np.r_[weighted[BLOCK:], x[-BLOCK:] * np.repeat(gammas / gammas.mean(), SIZE)]
        errors = mic[stop - ORDER : stop] - x @ weights
        weights += np.linalg.solve(x @ weighted.T + DELTA * np.eye(ORDER), errors) @ weighted
    return weights


def test_it_takes_the_papers_step_once_in_each_block():
    rng = np.random.default_rng(0)
    far, path = rng.standard_normal(200), np.r_[np.zeros(40), rng.standard_normal(20)]
    mic = np.convolve(far, path)[: len(far)]
    state = block_form.new_state(LENGTH, ORDER, SIZE)
    adapt(state, far, mic)
    assert state.weights == pytest.approx(plain_weights(far, mic), abs=1e-4)
