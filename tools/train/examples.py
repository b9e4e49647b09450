"""Passes synthetic calls through the real filters, and keeps what the networks learn from.

Nothing that is kept depends on a network's weights, so the recipe does not need the ones that it replaces.
"""

import numpy as np
from scipy import fft, signal

from echocancel._limits import DEFAULT_MAX_DELAY_MS
from echocancel._native.lanes import WIDTH
from echocancel.engine.config import checked_config
from echocancel.engine.microphones import Microphones
from echocancel.engine.room.profile import Room
from echocancel.engine.room.suppressor.bands import BANDS, new_bands
from echocancel.engine.room.suppressor.features import FEATURES
from echocancel.engine.room.suppressor.layers import FEATURE_LEVELS
from echocancel.engine.stages.echo_state import NONE_FOUND
from echocancel.engine.stages.filter_bank import OVERLAP, hop_for, new_filter_bank
from echocancel.engine.stages.history import HIGH_PASS_HZ
from tools.train.synthetic.calls import Call, make_call
from tools.train.synthetic.sources import Material

COMPRESSION = 0.3  # magnitudes are compared at this power, roughly as loudness grows
_PHASE_SHARE = 0.3  # how far a target is lowered where the error's phase is not the wanted sound's
_MOMENT_STEPS = 70  # after a change, which count for more: they are rare, and listeners notice them

STEP = np.dtype(
    [
        ("features", "i1", FEATURES),
        ("error", "f2", BANDS),  # its compressed magnitude, against the voice's usual one
        ("near", "u1", BANDS),  # the targets, as 255ths of that: all but the echo,
        ("voice", "u1", BANDS),  # and the voice alone
        ("mix", "u1", BANDS),  # the voice guard's best mix weight, in 255ths,
        ("mix_importance", "u1", BANDS),  # and how much it matters
        ("speaking", "?"),
        ("after_moment", "?"),
    ]
)


def spectra_of(audio: np.ndarray, rate: int) -> np.ndarray:
    """Return (hops, bins), as the engine would analyse the microphone."""
    bank = new_filter_bank(rate)
    size = OVERLAP * bank.hop
    passed = signal.lfilter(*signal.butter(2, HIGH_PASS_HZ, "highpass", fs=rate), audio)
    frames = np.lib.stride_tricks.sliding_window_view(
        np.pad(passed.astype(np.float32), (size - bank.hop, 0)), size
    )
    window = bank.analysis_window * np.exp(-1j * np.pi * np.arange(size) / size).astype(np.complex64)
    return fft.fft(frames[:: bank.hop] * window, overwrite_x=True)[:, : size // 2].copy()


def by_band(a: np.ndarray, b: np.ndarray, late: bool = False) -> np.ndarray:
    """Return (steps, BANDS): the mean of a times conj(b) over each step's two hops, or those a hop `late`."""
    products, bands = a.real * b.real + a.imag * b.imag, new_bands(a.shape[1])
    pooled = products @ ((bands.band_of[: a.shape[1], np.newaxis] == np.arange(BANDS)) * bands.inverse_widths)
    pooled = np.r_[pooled[1:], pooled[-1:]] if late else pooled
    return 0.5 * (pooled[::2] + pooled[1::2])


def run_filters(call: Call, known_room: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the features of each step, and the spectra of the filters' result and the guard's safe one."""
    config = checked_config(call.rate, "room", "off", call.far.shape[1], 1, None, DEFAULT_MAX_DELAY_MS)
    room, hop = Room(config), hop_for(call.rate)
    room.lengthen_history()  # now, because that moves the arrays which are watched below
    if known_room:
        earlier = Microphones(config)
        earlier.process(call.far, call.mic)
        room.restore(earlier.paths[0].learned())
    s, out, hops = room.stages, np.empty(hop, np.float32), len(call.mic) // hop
    error, main_error, heard = s.subtractor.error, s.subtractor.main_error, s.framing.mic_spectrum
    features = np.empty((hops // 2, FEATURES), np.float32)
    spectra = np.empty((2, hops, *error.shape), np.float32)
    for index, ends in enumerate(zip(call.far.reshape(hops, -1), call.mic.reshape(hops, -1), strict=True)):
        safe = heard if s.echo.state in NONE_FOUND else main_error
        room.process(*ends, out)
        spectra[0, index], spectra[1, index] = error, safe
        if index % 2:
            features[index // 2] = s.post_filter.suppressor.features.values
    result, safe = (spectra[..., 0, :] + 1j * spectra[..., 1, :]).reshape(2, hops, len(error) * WIDTH)[
        ..., : 2 * hop
    ]
    return features, result, safe


def in_255ths(fractions: np.ndarray) -> np.ndarray:
    return np.rint(255 * fractions.clip(0, 1))


def loudness(powers: np.ndarray) -> np.ndarray:
    return powers[:, 2:].mean(axis=1)


def speech_in(call: Call, voice: np.ndarray, least: float) -> tuple[np.ndarray, float]:
    """From the voice's band powers, return the steps that hold speech, and the power to judge errors by.

    That is the voice's usual one, or with no voice, a level that one would have had.
    """
    level = loudness(voice)
    speaking = level > max(2e-3 * np.quantile(level, 0.98), least)
    return speaking, (level[speaking].mean() if speaking.any() else np.mean(np.square(call.mic))) + 1e-14


def target(own: np.ndarray, cross: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The compressed gain, in 255ths, that leaves a sound of `own` power out of one of `power`."""
    alike = cross / (np.sqrt(own) * np.sqrt(power) + 1e-20)
    return in_255ths((own / power) ** (COMPRESSION / 2) * (1 - _PHASE_SHARE * (1 - alike)))


def example(rng: np.random.Generator, material: Material, noisy: bool) -> np.ndarray:
    """One call, as an array of STEP."""
    call = make_call(rng, material, noisy, far_share=0.4 if noisy else 0.97)
    features, error, safe = run_filters(call, known_room=rng.random() < 0.08)
    voice, noise = spectra_of(call.voice, call.rate), spectra_of(call.noise, call.rate)
    near, steps = voice + noise, np.zeros(len(features), STEP)
    speaking, unit = speech_in(call, by_band(voice, voice), 0.3 * np.median(loudness(by_band(noise, noise))))

    apart = safe - error  # the choice between these two is not revised, so it serves a hop late
    distance = by_band(apart, apart, late=True) + 1e-9 * unit
    mix = (by_band(near - error, apart, late=True) / distance).clip(0, 1)
    spread = np.repeat(np.r_[mix[:1], mix], 2, axis=0)[
        1:-1, new_bands(error.shape[1]).band_of[: error.shape[1]]
    ]
    left = error + 0.5 * spread * apart  # the network will get part of the way
    power, near_power = by_band(left, left) + 1e-12 * unit, by_band(near, near)
    for name, wanted in ("near", near), ("voice", voice):
        steps[name] = target(by_band(wanted, wanted), by_band(wanted, left), power)
    heard = np.minimum(near_power / power, 1) * (near_power / unit) ** COMPRESSION
    steps["mix"], steps["mix_importance"] = (
        in_255ths(mix),
        in_255ths(0.5 * np.sqrt(heard * distance / (distance + near_power))),
    )
    steps["features"] = np.rint(features * FEATURE_LEVELS).clip(-127, 127)
    steps["error"], steps["speaking"] = (power / unit) ** (COMPRESSION / 2), speaking
    for moment in call.moments:
        start = max(moment * 100 // call.rate - 3, 0)
        steps["after_moment"][start : start + _MOMENT_STEPS] = True
    return steps
