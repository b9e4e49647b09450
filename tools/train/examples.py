"""Passes synthetic calls through the real engine, and keeps what the echo networks learn from.

The estimate of nonlinear echo pauses its learning in near speech. That is the one way in which the features
depend on a network, and the reason why the recipe first fits a draft.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import fft, signal

from echocancel._limits import DEFAULT_MAX_DELAY_MS
from echocancel.engine.config import Config, checked_config
from echocancel.engine.microphones import Microphones
from echocancel.engine.room.loop import Stages
from echocancel.engine.room.noise.background import KEPT
from echocancel.engine.room.profile import Room
from echocancel.engine.room.suppressor.bands import BANDS, new_bands
from echocancel.engine.room.suppressor.call.features import CALL_FEATURES
from echocancel.engine.room.suppressor.features import BAND_FEATURES
from echocancel.engine.room.suppressor.layers import FEATURE_LEVELS
from echocancel.engine.room.suppressor.network import MARGIN
from echocancel.engine.stages.echo_state import NONE_FOUND
from echocancel.engine.stages.filter_bank import OVERLAP, hop_for, new_filter_bank
from echocancel.engine.stages.high_pass import HIGH_PASS_HZ
from echocancel.engine.stages.history import OUTGROWN
from tools.train.synthetic.calls import SECONDS, Call, Odds, make_call
from tools.train.synthetic.material import Material

COMPRESSION = 0.3  # magnitudes are compared at this power, roughly as loudness grows
_PHASE_SHARE = 0.3  # how far a target is lowered where the error's phase is not the wanted sound's
_MOMENT_STEPS = 70  # after a change, which count for more: they are rare, and listeners notice them

Watched = Callable[[Stages], list[np.ndarray]]

STEP = np.dtype(
    [
        ("features", "i1", (BANDS, BAND_FEATURES)),
        ("call", "i1", CALL_FEATURES),
        ("error", "f2", BANDS),  # compressed magnitudes, against the voice's usual one: what the gains get,
        ("clean", "f2", BANDS),  # and the voice alone
        ("near", "u1", BANDS),  # the targets, in 255ths of the error: all but the echo,
        ("voice", "u1", BANDS),  # and the same with the background lowered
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


@cache
def _pooling(bins: int) -> np.ndarray:
    """Return the matrix that averages the real and imaginary parts of each band's bins."""
    bands = new_bands(bins)
    members = bands.band_of[:bins, np.newaxis] == np.arange(BANDS)
    return np.repeat(members * bands.inverse_widths, 2, axis=0).astype(np.float32)


def by_band(a: np.ndarray, b: np.ndarray, late: bool = False) -> np.ndarray:
    """Return (steps, BANDS): the mean of a times conj(b) over each step's two hops, or those a hop `late`."""
    pooled = (a.view(np.float32) * b.view(np.float32)) @ _pooling(a.shape[1])
    pooled = np.r_[pooled[1:], pooled[-1:]] if late else pooled
    return 0.5 * (pooled[::2] + pooled[1::2])


def new_room(call: Call, denoising: bool) -> tuple[Room, Config]:
    channels = call.far.shape[1]
    config = checked_config(call.rate, "room", "normal", channels, 1, None, DEFAULT_MAX_DELAY_MS, denoising)
    return Room(config), config


def watch(room: Room, call: Call, by_hop: Watched, by_step: Watched) -> list[np.ndarray]:
    """Run the call, and return the history of each of the engine's arrays, after every hop or every step."""
    hop, stages = hop_for(call.rate), room.stages
    hops, out = len(call.mic) // hop, np.empty(hop, np.float32)
    arrays = by_hop(stages), by_step(stages)
    of_hops, of_steps = (
        [np.empty((count, *array.shape), array.dtype) for array in each]
        for count, each in zip((hops, hops // 2), arrays, strict=True)
    )
    for index, ends in enumerate(zip(call.far.reshape(hops, -1), call.mic.reshape(hops, -1), strict=True)):
        if room.process.run(*ends, out) >= OUTGROWN:
            room.grow()  # which moves the arrays
            arrays = by_hop(stages := room.stages), by_step(stages)
        for history, array in zip(of_hops, arrays[0], strict=True):
            history[index] = array
        for history, array in zip(of_steps, arrays[1], strict=True) if index % 2 else ():
            history[index // 2] = array
    return [*of_hops, *of_steps]


def network_inputs(s: Stages) -> list[np.ndarray]:
    """The bands' features of the last network at work, and the call's."""
    post = s.post_filter
    rows = post.denoiser.features if post.denoising else post.suppressor.features.of_bands
    return [rows[:, MARGIN : MARGIN + BANDS], post.suppressor.features.of_call]


def unpacked(spectra: np.ndarray, rate: int) -> np.ndarray:
    """From the engine's (hops, blocks, 2, 16) to complex (hops, bins)."""
    side_by_side = np.ascontiguousarray(spectra.swapaxes(2, 3)).view(np.complex64)
    return side_by_side.reshape(len(spectra), -1)[:, : 2 * hop_for(rate)].copy()


def in_bytes(features: np.ndarray) -> np.ndarray:
    return np.rint(features * FEATURE_LEVELS).clip(-127, 127)


def _run_filters(call: Call, known_room: bool) -> list[np.ndarray]:
    """Return the spectra of the filters' result and of the guard's safe one, and both kinds of features."""
    room, config = new_room(call, denoising=False)
    if known_room:
        earlier = Microphones(config)
        earlier.process(call.far, call.mic)
        room.restore(earlier.paths[0].learned())
    error, main_error, heard, states, of_bands, of_call = watch(
        room,
        call,
        lambda s: [s.subtractor.error, s.subtractor.main_error, s.framing.mic_spectrum, s.echo.now["state"]],
        network_inputs,
    )
    none_found = np.isin(np.roll(states[:, 0], 1), list(NONE_FOUND))
    main_error[none_found] = heard[none_found]
    return [unpacked(error, call.rate), unpacked(main_error, call.rate), of_bands.swapaxes(1, 2), of_call]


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
    return speaking, float(level[speaking].mean() if speaking.any() else np.mean(np.square(call.mic))) + 1e-14


def target(own: np.ndarray, cross: np.ndarray, power: np.ndarray) -> np.ndarray:
    """The compressed gain, in 255ths, that leaves a sound of `own` power out of one of `power`."""
    alike = cross / (np.sqrt(own) * np.sqrt(power) + 1e-20)
    return in_255ths((own / power) ** (COMPRESSION / 2) * (1 - _PHASE_SHARE * (1 - alike.clip(-1, 1))))


def _steps_of(call: Call, known_room: bool) -> np.ndarray:
    error, safe, features, of_call = _run_filters(call, known_room)
    voice, noise = spectra_of(call.voice, call.rate), spectra_of(call.noise, call.rate)
    near, steps = voice + noise, np.zeros(len(features), STEP)
    voice_power, noise_power, near_power = (by_band(each, each) for each in (voice, noise, near))
    speaking, unit = speech_in(call, voice_power, 0.3 * np.median(loudness(noise_power)))

    apart = safe - error  # The choice between these two is not revised, so it serves a hop late.
    distance = by_band(apart, apart, late=True) + 1e-9 * unit
    mix = (by_band(near - error, apart, late=True) / distance).clip(0, 1)
    band_of = new_bands(error.shape[1]).band_of[: error.shape[1]]
    spread = np.repeat(np.r_[mix[:1], mix], 2, axis=0)[1:-1].take(band_of, axis=1)
    left = error + 0.5 * spread * apart  # The network will get part of the way.
    power = by_band(left, left) + 1e-12 * unit
    # A background that lies under echo is not asked for, since comfort noise takes its place.
    clear = np.minimum(near_power / power, 1)
    voice_cross, noise_cross = by_band(voice, left), by_band(noise, left)
    overlap = near_power - voice_power - noise_power
    for name, kept in ("near", clear), ("voice", clear * KEPT["normal"]):
        own = np.maximum(voice_power + np.sqrt(kept) * overlap + kept * noise_power, 0)
        steps[name] = target(own, voice_cross + np.sqrt(kept) * noise_cross, power)
    heard = clear * (near_power / unit) ** COMPRESSION
    steps["mix"] = in_255ths(mix)
    steps["mix_importance"] = in_255ths(0.5 * np.sqrt(heard * distance / (distance + near_power)))
    steps["features"], steps["call"], steps["speaking"] = in_bytes(features), in_bytes(of_call), speaking
    steps["error"], steps["clean"] = ((each / unit) ** (COMPRESSION / 2) for each in (power, voice_power))
    for moment in call.moments:
        start = max(moment * 100 // call.rate - 3, 0)
        steps["after_moment"][start : start + _MOMENT_STEPS] = True
    return steps


def example(rng: np.random.Generator, material: Material, odds: Odds) -> np.ndarray:
    """Return an array of STEP that lasts at least SECONDS: one call, or several short ones end to end."""
    calls = (make_call(rng, material, odds) for _ in range(max(SECONDS // odds.seconds, 1)))
    return np.concatenate([_steps_of(call, known_room=rng.random() < 0.06) for call in calls])
