"""Puts the array where one microphone would be: the post-filter gets a beam of each of its inputs."""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import WIDTH, load, store, zeros
from echocancel.engine.room.array.beamformer import Beamformer, combine, new_beamformer, steer
from echocancel.engine.room.array.followers import Followers, follow, new_followers
from echocancel.engine.room.array.health import Health, best_lead, new_health, note_hop
from echocancel.engine.room.framing import Frame, Framing, choose_lead, lead_of
from echocancel.engine.room.subtractor.mixer import limit_to_mic
from echocancel.engine.room.subtractor.results import FilterOutput
from echocancel.engine.room.subtractor.subtractor import Subtractor
from echocancel.engine.room.suppressor.bands import Bands, spread
from echocancel.engine.stages.filter_bank import analyse, energy
from echocancel.filters.subband import DelayLine

# The most energy in the beam, over the loudest microphone's. A knock on the lead inflates the beam's scale.
_LOUDEST = 1.5


class Array(NamedTuple):
    """With one microphone, or no beamforming, it has none."""

    followers: Followers
    beam: Beamformer
    heard: np.ndarray  # (mics, blocks, 2, 16)
    errors: np.ndarray
    health: Health
    masks: np.ndarray  # (bins,) scratch
    mic: np.ndarray  # (blocks, 2, 16): the beams, as in `Frame` and `FilterOutput`
    error: np.ndarray
    main_error: np.ndarray
    echo: np.ndarray
    residual: np.ndarray  # (blocks, 16)
    error_power: np.ndarray


def new_array(mics: int, lead: Subtractor) -> Array:
    mics, blocks = (mics, len(lead.error)) if mics > 1 else (0, 0)
    return Array(
        followers=new_followers(mics, lead),
        beam=new_beamformer(mics, blocks),
        heard=zeros(mics, blocks, 2, WIDTH),
        errors=zeros(mics, blocks, 2, WIDTH),
        health=new_health(mics),
        masks=zeros(blocks * WIDTH),
        mic=zeros(blocks, 2, WIDTH),
        error=zeros(blocks, 2, WIDTH),
        main_error=zeros(blocks, 2, WIDTH),
        echo=zeros(blocks, 2, WIDTH),
        residual=zeros(blocks, WIDTH),
        error_power=zeros(blocks, WIDTH),
    )


@inlined
def is_array(array: Array) -> bool:
    return len(array.heard) > 0


@kernel
def subtract_all(array: Array, framing: Framing, sub: Subtractor, line: DelayLine, far_active: bool) -> None:
    """Take the hop that the lead's filters have just had."""
    for mic in range(len(array.heard)):
        heard, error = array.heard[mic], array.errors[mic]
        if mic == lead_of(framing):
            for block in range(len(heard)):
                store(heard, block, load(framing.mic_spectrum, block))
                store(error, block, load(sub.main_error, block))
        else:
            analyse(framing.bank, framing.mic.samples[mic], heard)
            follow(array.followers, mic, sub, line, heard, far_active, error)
        # A young filter can overshoot by 30 dB, and the beam would be scaled to that for seconds.
        limit_to_mic(error, heard)
        note_hop(array.health, mic, framing.mic.waiting[mic], energy(heard))


@kernel
def form_beams(array: Array, lead: int, sub: Subtractor) -> None:
    beam, gain = array.beam, sub.gain.now[0].gain
    for block in range(len(array.mic)):
        store(array.main_error, block, combine(beam, array.errors, block))
    loudest = 0.0
    for each in range(len(array.errors)):
        loudest = max(loudest, energy(array.errors[each]))
    trim = min(np.sqrt(_LOUDEST * loudest / energy(array.main_error)), 1.0)
    for block in range(len(array.mic)):
        mic, main_error = combine(beam, array.heard, block) * trim, load(array.main_error, block) * trim
        left = load(beam.rest_left, block)
        store(array.mic, block, mic)
        store(array.main_error, block, main_error)
        # The shadow filter's corrections are the lead's alone, so they count only as far as the beam is that.
        correction = load(sub.error, block) - load(array.errors, (lead, block))
        store(array.error, block, main_error + correction * load(beam.weights, (lead, block)) * left)
        store(
            array.echo, block, (mic - main_error) * (1 / gain) if gain else load(sub.filters.main.echo, block)
        )
        store(array.residual, block, load(sub.expected_residual, block) * left)
        store(array.error_power, block, load(sub.filters.main.error_power, block) * left)


@inlined
def beams_of(array: Array, frame: Frame, lead: FilterOutput) -> tuple[Frame, FilterOutput]:
    return Frame(
        array.mic,
        frame.mic_samples,
        frame.hop,
        frame.hops,
        frame.ends_step,
        frame.far_is_zero,
        frame.mic_is_zero,
    ), FilterOutput(
        array.error,
        array.main_error,
        array.error_power,
        array.echo,
        lead.expected_echo,
        array.residual,
        lead.busy_blocks,
    )


@kernel
def steer_array(
    array: Array, framing: Framing, bands: Bands, masks: np.ndarray, speech: float, hops: int
) -> bool:
    """Take a step's voice masks for each band, and return whether the next step has another lead."""
    spread(bands, masks, array.masks)
    steer(array.beam, array.errors, array.masks, speech, lead_of(framing), hops // 2)
    lead = best_lead(array.health, lead_of(framing))
    changed = lead != lead_of(framing)
    choose_lead(framing, lead)
    return changed
