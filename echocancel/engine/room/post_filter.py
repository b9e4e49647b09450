"""The post-filter: applies the suppressor's and the noise stage's gains to what the filters leave.

The networks run in every second hop, and their gains serve both hops of the step. The earlier frame has by
then been synthesised with the old gains, but only its faint first quarter has been heard, so the rest is
revised. That adds no latency, and neither is a wanted sound's start cut, nor an echo's let through.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import WIDTH, blocks_for, load, pack, store, zeros
from echocancel.engine.config import Config
from echocancel.engine.room.as_heard import AsHeard, duck_rumble, hear, new_as_heard, spare_offset, unfilter
from echocancel.engine.room.far_end import FarSpectra
from echocancel.engine.room.framing import Frame, Framing, revise_last_frame
from echocancel.engine.room.keys import Keys, is_pressed, listen_for_keys, new_keys, spare_key
from echocancel.engine.room.noise.background import (
    Background,
    lower_background,
    new_background,
    shape_background,
)
from echocancel.engine.room.noise.comfort_noise import (
    ComfortNoise,
    add_comfort_noise,
    new_comfort_noise,
    set_amplitudes,
)
from echocancel.engine.room.noise.denoiser import Denoiser, find_voice, follow_phases, new_denoiser
from echocancel.engine.room.noise.floor import NoiseFloor, new_noise_floor, over_noise, track_floor
from echocancel.engine.room.reports import Reports
from echocancel.engine.room.subtractor.results import FilterOutput
from echocancel.engine.room.suppressor.band_powers import ERROR, measure_bands
from echocancel.engine.room.suppressor.bands import spread
from echocancel.engine.room.suppressor.network import speech_chance
from echocancel.engine.room.suppressor.pitch import Pitch, find_period, new_pitch, note_frame
from echocancel.engine.room.suppressor.pitch_filter import (
    PITCH_FILTER_BLOCKS,
    PitchFilter,
    filter_hop,
    new_pitch_filter,
    set_depth,
)
from echocancel.engine.room.suppressor.suppressor import (
    Suppressor,
    choose_gains,
    estimate_masks,
    new_suppressor,
)
from echocancel.engine.room.suppressor.voice_guard import guard_voice
from echocancel.engine.stages.filter_bank import FilterBank, bin_count, energy


class PostFilter(NamedTuple):
    suppressor: Suppressor
    pitch: Pitch
    pitch_filter: PitchFilter
    floor: NoiseFloor
    denoiser: Denoiser
    background: Background
    comfort_noise: ComfortNoise
    as_heard: AsHeard
    keys: Keys
    gains: np.ndarray  # (bins,)
    guarded: np.ndarray  # (blocks, 2, 16): the last frame before its gains
    output: np.ndarray  # (blocks, 2, 16): the result
    has_gains: bool  # with no suppression and no denoiser, only the voice guard works
    denoising: bool
    keeps_rumble: bool  # It is part of the background, but would mislead a gain control.


def new_post_filter(bank: FilterBank, config: Config) -> PostFilter:
    bins = bin_count(bank)
    blocks, denoising = blocks_for(bins), config.noise_suppression
    has_gains = denoising or config.suppression != "off"
    denoiser = new_denoiser(blocks, denoising)
    # The pitch filter only lowers the background, so it has no work while that is kept.
    has_pitch = denoising or (has_gains and not config.keep_background)
    return PostFilter(
        suppressor=new_suppressor(
            bins, config.suppression, denoising, not has_pitch and config.beam_channels == 1
        ),
        pitch=new_pitch(max(PITCH_FILTER_BLOCKS * has_pitch, len(denoiser.resonators))),
        pitch_filter=new_pitch_filter(has_pitch),
        floor=new_noise_floor(),
        denoiser=denoiser,
        background=new_background(config.suppression, denoising, config.keep_background),
        comfort_noise=new_comfort_noise(blocks),
        as_heard=new_as_heard(bank, config.sample_rate),
        keys=new_keys(bank, config.sample_rate, config.samples(config.max_delay_ms)),
        gains=pack(np.ones(blocks * WIDTH)).ravel(),
        guarded=zeros(blocks, 2, WIDTH),
        output=zeros(blocks, 2, WIDTH),
        has_gains=has_gains,
        denoising=denoising,
        keeps_rumble=not (has_pitch or config.gain_control or config.beam_channels > 1),
    )


@inlined
def near_speech(post: PostFilter) -> float:
    """Return the chance that someone is speaking at the near end."""
    chance = speech_chance(post.suppressor.network)
    return min(chance, speech_chance(post.denoiser.network)) if post.denoising else chance


@inlined
def source_energy(post: PostFilter, frame: Frame) -> float:
    """Return the energy of the microphone's frame that the output stems from."""
    return energy(post.as_heard.spectrum) if post.keeps_rumble else energy(frame.mic)


@inlined
def _follow_voice(post: PostFilter, echo_found: bool) -> None:
    """Find the voice's period, and run the denoiser. The pitch filter acts as far as the background sinks."""
    suppressor = post.suppressor
    find_period(post.pitch, suppressor.voice_masks)
    if post.denoising:
        find_voice(post.denoiser, post.pitch, suppressor)
    masks = post.denoiser.masks if post.denoising else suppressor.voice_masks
    set_depth(
        post.pitch_filter,
        post.pitch,
        suppressor.powers.bands,
        masks,
        lower_background(post.background, echo_found),
    )


@inlined
def _set_gains(post: PostFilter, reports: Reports) -> None:
    suppressor, powers, depth = post.suppressor, post.suppressor.powers, reports.path.suppressing
    choose_gains(suppressor, depth, post.denoiser.network)
    expectation = reports.path.expectation
    shape_background(post.background, post.floor, powers.means[ERROR], suppressor.gains, expectation, depth)
    spread(powers.bands, post.background.gains, post.gains)
    set_amplitudes(post.comfort_noise, powers.bands, post.background.comfort)


@kernel
def estimate_gains(
    post: PostFilter,
    framing: Framing,
    frame: Frame,
    far: FarSpectra,
    filtered: FilterOutput,
    reports: Reports,
) -> None:
    """Take one hop. After the second of a step, the gains are new."""
    measure_bands(post.suppressor.powers, frame.mic, far, filtered, frame.ends_step)
    note_frame(post.pitch, filtered.error)
    if post.denoising:
        follow_phases(post.denoiser, filtered.error)
    if not frame.ends_step:
        return
    listen_for_keys(post.keys, framing, frame, filtered.main_error, reports.path.suppressing > 0)
    if not frame.mic_is_zero:  # Digital silence says nothing about the room.
        track_floor(post.floor, post.suppressor.powers)
    estimate_masks(post.suppressor, frame, reports, post.floor.power, over_noise(post.floor))
    if len(post.pitch.scores):
        _follow_voice(post, reports.path.found)
    if post.has_gains:
        _set_gains(post, reports)


@kernel
def _shape(post: PostFilter, spectrum: np.ndarray, out: np.ndarray) -> None:
    change = post.pitch_filter.change
    for block in range(len(out)):
        store(out, block, load(spectrum, block) * load(post.gains, block * WIDTH))
    for block in range(len(change)):
        store(out, block, load(out, block) + load(change, block) * load(post.gains, block * WIDTH))
    add_comfort_noise(post.comfort_noise, out)
    spare_offset(post.as_heard, post.gains, out)


@inlined
def _revise_earlier_frame(post: PostFilter, framing: Framing) -> None:
    _shape(post, post.guarded, post.guarded)
    for block in range(len(post.output)):
        store(post.guarded, block, load(post.guarded, block) - load(post.output, block))
    revise_last_frame(framing, post.guarded)


@kernel
def apply_gains(
    post: PostFilter, framing: Framing, frame: Frame, filtered: FilterOutput, reports: Reports
) -> None:
    """Fill `post.output` from one hop of what the filters have left."""
    if post.has_gains and frame.ends_step and not is_pressed(post.keys):
        _revise_earlier_frame(post, framing)
    guarded, path = post.guarded if post.has_gains else post.output, reports.path
    guard_voice(filtered, frame.mic, path.found, post.suppressor.mix_weights, path.subtracting, guarded)
    if post.keeps_rumble:
        hear(post.as_heard, framing.bank, framing.unfiltered, frame.hops)
        duck_rumble(post.as_heard, frame.mic, guarded)
        unfilter(post.as_heard, frame.mic, guarded)
    if post.has_gains:
        filter_hop(post.pitch_filter, post.pitch)
        _shape(post, guarded, post.output)
    if is_pressed(post.keys):
        spare_key(
            post.keys, framing.bank, post.as_heard.spectrum if post.keeps_rumble else frame.mic, post.output
        )
