"""Removes rumble with a second-order Butterworth high-pass, a whole SIMD vector at a time.

The filter's response to a step is the real part of r p^n, where p is one of its two poles. So it is the
complex recursion s = p s + r d on the input's differences d, and its output is the real part of s. Unrolled
over 16 samples, that is one small matrix product. A constant input has no differences, and gives exact zeros.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    add_product,
    if_greater,
    lanes,
    load,
    maximum,
    pack,
    store,
    total,
    zeros,
)
from echocancel._native.layout import shared

# Rumble is not echo, and on laptops it would hide 3 to 5 dB of what the filters achieve.
HIGH_PASS_HZ = 40.0
_NOTHING = 1e-10  # Samples below this become zero, so that nothing downstream is denormal.
_ZERO = np.float32(0)


class _Responses(NamedTuple):
    to_steps: np.ndarray  # (16, 16): the outputs for a difference of 1 at each place
    powers: np.ndarray  # (2, 16): p, p^2 and so on, which carry s to each output
    into_state: np.ndarray  # (2, 16): what a difference of 1 at each place has left in s by the end


class HighPass(NamedTuple):
    responses: _Responses
    states: np.ndarray  # (channels, 2): the two parts of s


def new_high_pass(sample_rate: int, channels: int) -> HighPass:
    return HighPass(_responses(sample_rate), zeros(channels, 2))


def response(sample_rate: int, frequencies: np.ndarray) -> np.ndarray:
    """The complex gain at `frequencies`, in radians a sample."""
    s = 1j * np.tan(frequencies / 2) / np.tan(np.pi * HIGH_PASS_HZ / sample_rate)
    return s**2 / (s**2 + np.sqrt(2) * s + 1)


@lru_cache(maxsize=8)
def _responses(sample_rate: int) -> _Responses:
    k, n = np.tan(np.pi * HIGH_PASS_HZ / sample_rate), np.arange(WIDTH)
    analogue = k * np.exp(0.75j * np.pi)
    pole, gain = (1 + analogue) / (1 - analogue), 1 / abs(1 - analogue) ** 2  # by the bilinear transform
    step = gain * (pole - 1) / (1j * pole.imag) * pole**n
    to_steps = np.triu(step.real[n - n[:, np.newaxis]])
    return shared(_Responses(pack(to_steps.ravel()), pack(pole ** (n + 1))[0], pack(step[::-1])[0]))


@inlined
def _unless_tiny(x: Lanes) -> Lanes:
    """A choice between x and zero would become a masked store, which some CPUs do very slowly."""
    return x * if_greater(maximum(x, 0 - x), _NOTHING, 1.0, 0.0)


@inlined
def _from_rest(responses: _Responses, differences: np.ndarray, at: int) -> Lanes:
    """The outputs for 16 differences, had s been zero. Two sums halve the time spent waiting."""
    even = odd = lanes(0.0)
    for n in range(0, WIDTH, 2):
        even = add_product(even, differences[at + n], load(responses.to_steps, n))
        odd = add_product(odd, differences[at + n + 1], load(responses.to_steps, n + 1))
    return even + odd


@inlined
def _carried(responses: _Responses, re: float, im: float, samples: int) -> tuple[float, float]:
    """s times p^samples."""
    cos, sin = responses.powers[0, samples - 1], responses.powers[1, samples - 1]
    return re * cos - im * sin, re * sin + im * cos


@inlined
def apply_high_pass(f: HighPass, channel: int, samples: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`. `samples` has one more, and begins with the last of the call before."""
    r, whole = f.responses, len(out) // WIDTH * WIDTH
    re, im = f.states[channel, 0], f.states[channel, 1]
    for n in range(len(out)):
        out[n] = samples[n + 1] - samples[n]
    for at in range(0, whole, WIDTH):
        differences, carried = load(out, at), re * load(r.powers, 0) - im * load(r.powers, 1)
        store(out, at, _unless_tiny(_from_rest(r, out, at) + carried))
        re, im = _carried(r, re, im, WIDTH)
        re += total(differences * load(r.into_state, 0))
        im += total(differences * load(r.into_state, 1))
    for n in range(whole, len(out)):
        re, im = _carried(r, re, im, 1)
        re, im = re + out[n] * r.into_state[0, WIDTH - 1], im + out[n] * r.into_state[1, WIDTH - 1]
        out[n] = re if abs(re) > _NOTHING else _ZERO
    f.states[channel, 0], f.states[channel, 1] = (re, im) if abs(re) + abs(im) > _NOTHING else (_ZERO, _ZERO)
