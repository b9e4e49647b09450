"""The filters against a plain transcription of the paper's equations."""

import copy

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from echocancel import filters
from echocancel.filters import APA, BSMPAPA, BSPAPA, MPAPA, NLMS, PAPA, misalignment_db

NAMES = ["BSMPAPA", "BSPAPA", "MPAPA", "PAPA", "APA", "BSPNLMS", "PNLMS", "NLMS"]


def transcription(far, mic, *, memory, length, order, group_size, step_size, regularization, rho, q):
    def column(signal, n, size):
        return np.array([signal[n - i] if n >= i else 0.0 for i in range(size)])

    weights, columns, errors = np.zeros(length), [np.zeros(length)] * order, []
    gains = [np.zeros(length)] * order
    for n in range(len(far)):
        columns = [column(far, n, length), *columns[:-1]]
        inputs = np.transpose(columns)
        error = column(mic, n, order) - inputs.T @ weights  # (3)
        norms = [np.linalg.norm(group) for group in np.split(weights, length // group_size)]
        gammas = [max(rho * max(q, *norms), norm) for norm in norms]  # (16)
        newest = np.kron(gammas / np.mean(gammas), np.ones(group_size))  # (14), (15)
        gains = [newest, *gains[:-1]] if memory else [newest] * order
        weighted = np.transpose(gains) * inputs  # (23) or (17)
        inverse = np.linalg.inv(inputs.T @ weighted + regularization * np.eye(order))
        weights = weights + step_size * weighted @ inverse @ error  # (25) or (18)
        errors.append(error[0])
    return np.array(errors), weights


def call(rng, samples, length, noise=0.01):
    """Coloured noise, and its echo through one cluster of taps."""
    far = lfilter([1], [1, -0.8], rng.standard_normal(samples))
    path, size = np.zeros(length), max(length // 8, 1)
    path[length // 4 : length // 4 + size] = rng.standard_normal(size)
    return far, lfilter(path, 1, far) + noise * rng.standard_normal(samples), path


def in_chunks(adaptive, far, mic, cuts):
    errors = []
    for chunk in zip(np.split(far, sorted(cuts)), np.split(mic, sorted(cuts)), strict=True):
        errors.append(adaptive.process(*chunk))
        adaptive.weights[:] = 0  # neither looking at the weights nor changing the copy may matter
    return np.concatenate(errors)


def assert_follows_the_equations(name, seed, samples, cuts, **shape):
    fixed = {}
    if name.endswith("NLMS"):
        fixed["order"] = 1
    if name in ("APA", "NLMS"):
        fixed |= {"group_size": shape["length"], "rho": 1.0, "q": 1.0}
    elif not name.startswith("BS"):
        fixed["group_size"] = 1
    far, mic, _ = call(np.random.default_rng(seed), samples, shape["length"])
    far[samples // 2 : samples // 2 + 30] = 0
    errors, weights = transcription(far, mic, memory="MPAPA" in name, **(shape | fixed))
    adaptive = getattr(filters, name)(**{key: shape[key] for key in shape if key not in fixed})
    np.testing.assert_allclose(in_chunks(adaptive, far, mic, cuts), errors, atol=1e-8)
    np.testing.assert_allclose(adaptive.weights, weights, atol=1e-8)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=10, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 1000),
    groups=st.integers(1, 4),
    group_size=st.sampled_from([1, 2, 3, 7, 8, 13, 32, 43]),
    order=st.integers(1, 10),
    step_size=st.floats(0.01, 0.5),
    regularization=st.floats(0.1, 10),
    rho=st.floats(0.02, 1),
    q=st.floats(0.001, 1),
    cuts=st.lists(st.integers(0, 200), max_size=8),
)
def test_follows_the_equations_for_any_shape_and_chunking(name, seed, groups, cuts, **shape):
    assert_follows_the_equations(name, seed, 200, cuts, length=groups * shape["group_size"], **shape)


@pytest.mark.parametrize("name", ["BSMPAPA", "BSPAPA"])
@pytest.mark.parametrize(("length", "order", "group_size"), [(280, 8, 8), (70, 9, 2)])
def test_follows_the_equations_with_many_groups_for_longer(name, length, order, group_size):
    paper = {"step_size": 0.05, "regularization": 0.01, "rho": 0.01, "q": 0.01}
    assert_follows_the_equations(name, 1, 600, [], length=length, order=order, group_size=group_size, **paper)


@pytest.mark.parametrize("name", NAMES)
def test_chunking_and_reset_change_no_bit(name):
    rng = np.random.default_rng(2)
    far, mic, _ = call(rng, 3000, 128)
    adaptive = getattr(filters, name)(length=128)
    whole = adaptive.process(far, mic)
    adaptive.reset()
    assert np.array_equal(in_chunks(adaptive, far, mic, [0, 1, 1, *rng.integers(0, 3000, 40)]), whole)


@pytest.mark.parametrize("name", NAMES)
def test_silence_passes_the_microphone_and_teaches_nothing(name):
    mic = np.r_[np.zeros(600), np.random.default_rng(3).standard_normal(600)]
    adaptive = getattr(filters, name)(length=64)
    assert np.array_equal(adaptive.process(np.zeros(1200), mic), mic)
    assert not adaptive.weights.any()


@pytest.mark.parametrize("kind", [BSMPAPA, BSPAPA, MPAPA])
def test_float32_stays_close_to_float64(kind):
    far, mic, path = call(np.random.default_rng(4), 8000, 128)
    single, double = (kind(length=128, step_size=0.1, dtype=dtype) for dtype in (np.float32, np.float64))
    errors = single.process(far, mic)
    assert errors.dtype == single.weights.dtype == np.float32
    np.testing.assert_allclose(errors, double.process(far, mic), atol=1e-3)
    assert misalignment_db(path, single.weights) < -40


def test_a_long_loud_run_leaves_no_rounding_error_behind():
    """Four minutes at 8 kHz, then a new path 120 dB down, where any leftover would dominate."""
    rng = np.random.default_rng(5)
    adaptive = BSMPAPA(length=64, order=2, step_size=0.5, regularization=1e-9, rho=0.5)
    far, mic, _ = call(rng, 100_000, 64)
    for _ in range(20):
        adaptive.process(1e4 * far, 1e4 * mic)
    adaptive.process(np.zeros(100), np.zeros(100))
    far, mic, path = call(rng, 20_000, 64, noise=0)
    adaptive.process(1e-2 * far, 1e-2 * mic)
    assert misalignment_db(path, adaptive.weights) < -250


def test_block_sparse_filters_converge_first_on_a_block_sparse_path():
    far, _, path = call(np.random.default_rng(6), 5000, 1024)
    path[288:] = 0
    mic = lfilter(path, 1, far)
    reached = {}
    for kind in BSMPAPA, BSPAPA, MPAPA, PAPA, APA:
        adaptive = kind(length=1024)
        adaptive.process(far, mic)
        reached[kind] = misalignment_db(path, adaptive.weights)
    assert max(reached[BSMPAPA], reached[BSPAPA]) < min(reached[MPAPA], reached[PAPA], reached[APA]) - 2


def test_a_constant_input_with_almost_no_regularization_stays_finite():
    errors = APA(length=32, order=4, step_size=0.5, regularization=1e-25).process(np.ones(300), np.ones(300))
    assert np.abs(errors[-100:]).max() < 1e-6


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ({"length": 100}, "does not divide length 100.*length=128"),
        ({"length": 0}, "length must be"),
        ({"length": 10**9}, "length must be"),
        ({"order": 2.5}, "order must be"),
        ({"step_size": 2}, "step_size must be"),
        ({"regularization": 0}, "regularization must be"),
        ({"rho": float("nan")}, "rho must be"),
        ({"dtype": np.int16}, "dtype must be"),
    ],
)
def test_refuses_bad_settings(setting, message):
    with pytest.raises(ValueError, match=message):
        BSMPAPA(**({"length": 64} | setting))


def test_refuses_a_shape_that_would_fill_the_memory():
    with pytest.raises(ValueError, match="256 MB"):
        PAPA(length=2**18, order=64)


@pytest.mark.parametrize(
    ("far", "message"),
    [([1.0], "equally long"), ([1.0, np.nan], "NaN"), ([[1.0, 2.0]], "one channel"), ([1j, 1], "real")],
)
def test_refuses_bad_signals_and_stays_as_it_was(far, message):
    adaptive = NLMS(length=8)
    with pytest.raises(ValueError, match=message):
        adaptive.process(far, [1.0, 1.0])
    assert not adaptive.weights.any()


@pytest.mark.parametrize("group_size", [2, 16], ids=["direct form", "fast form"])
def test_a_step_size_that_is_set_is_the_one_in_use(group_size):
    far = np.random.default_rng(0).standard_normal(500)
    changed, made = (BSMPAPA(length=64, group_size=group_size, step_size=step) for step in (0.01, 0.5))
    changed.step_size = 0.5
    changed.reset()
    assert np.array_equal(changed.process(far, np.roll(far, 3)), made.process(far, np.roll(far, 3)))
    with pytest.raises(ValueError, match="step_size"):
        changed.step_size = 2


@pytest.mark.parametrize("kind", [BSPAPA, BSMPAPA])
@pytest.mark.parametrize("group_size", [2, 16], ids=["direct form", "fast form"])
def test_weights_that_are_set_in_mid_stream_leave_no_trace_of_the_old_ones(kind, group_size):
    rng = np.random.default_rng(0)
    far, path = rng.standard_normal(400), rng.standard_normal(64)
    mic, adaptive = np.convolve(far, path)[:400], kind(length=64, group_size=group_size, step_size=0.1)
    adaptive.process(far[:100], mic[:100])
    twin = copy.deepcopy(adaptive)
    twin.weights = twin.weights
    assert twin.process(far[100:], mic[100:]) == pytest.approx(
        copy.deepcopy(adaptive).process(far[100:], mic[100:])
    )
    adaptive.weights = path
    assert np.abs(adaptive.process(far[100:], mic[100:])).max() < 1e-9
    with pytest.raises(ValueError, match="length"):
        adaptive.weights = path[1:]


@pytest.mark.parametrize("name", ["length", "order", "group_size", "regularization", "rho", "q", "dtype"])
def test_the_other_settings_are_read_only(name):
    adaptive = BSMPAPA(length=64)
    with pytest.raises(AttributeError):
        setattr(adaptive, name, getattr(adaptive, name))
