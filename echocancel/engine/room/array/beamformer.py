"""A beamformer that needs no geometry: the speech-distortion-weighted multichannel Wiener filter.

In each bin it averages the covariance of the voice, Rs, and of the rest, Rn, weighted by the voice masks. The
weights are (Rs + mu Rn)^-1 Rs u, where u picks the lead. In noise that is the MVDR beamformer, and in quiet
it is the lead alone. They are scaled to give the voice the power that it has in the lead.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import smooth
from echocancel._native.lanes import (
    WIDTH,
    Lanes,
    add_product,
    conj,
    if_greater,
    lanes,
    load,
    maximum,
    real,
    sqrt,
    store,
    zeros,
)
from echocancel.filters.subband import SILENCE

VOICE, REST = range(2)

# These were chosen on synthetic rooms, with commands under distorted music, by a fan, and in quiet.
_MU = 30.0  # Lower removes less in noise, and higher colours a voice that the lead hears well.
_LOADING = 1e-3  # on the diagonal. It keeps the system solvable, and limits the depth of a null to 30 dB.
_VOICE_RATE, _REST_RATE = 0.01, 0.005  # Per step, so 1 s and 2 s.
_LEAST_MASS = 0.01  # What an average last heard stays, until about this much that is new has come.
_TRUST_IN_SPEECH = 0.9  # While someone speaks, the rest is averaged at a tenth of its rate.
_RENEWAL_STEPS = 4  # Each block's weights are renewed every 40 ms. The blocks take turns.
# The masks come from the beam itself, so one that stayed on the last talker, or on a loud mistake, would
# never hear the next. Once speech has ended, the voice's covariance relaxes in 0.7 s to that of a sound
# from nowhere in particular, as loud as the rest.
_SPEECH_RELEASE, _RELAXATION = 0.97, 0.06  # for each step, and for each renewal
_COHERENCE_LOSS = 0.4  # Nearby microphones hear the bass alike. Their coherence is a half by 1.3 kHz.


class Beamformer(NamedTuple):
    covariances: np.ndarray  # (2, blocks, mics * mics, 2, 16): of the VOICE and the REST, row after row
    masses: np.ndarray  # (2, blocks, 16): the masks' running means, which say how much each average rests on
    weights: np.ndarray  # (mics, blocks, 2, 16), conjugated
    rest_left: np.ndarray  # (blocks, 16): the rest's power in the beam, over that in the lead
    system: np.ndarray  # (mics, mics + 1, 2, 16) scratch: a matrix, and one more column to solve for
    recent_speech: np.ndarray  # (1,): its chance, with a slow release


def new_beamformer(mics: int, blocks: int) -> Beamformer:
    weights, rest_left = zeros(mics, blocks, 2, WIDTH), zeros(blocks, WIDTH)
    weights[:1, :, 0] = rest_left[:] = 1
    covariances, masses = zeros(2, blocks, mics * mics, 2, WIDTH), zeros(2, blocks, WIDTH)
    return Beamformer(covariances, masses, weights, rest_left, zeros(mics, mics + 1, 2, WIDTH), np.zeros(1))


@inlined
def combine(beam: Beamformer, spectra: np.ndarray, block: int) -> Lanes:
    """Return w^H x."""
    summed = lanes(0j)
    for mic in range(len(spectra)):
        summed = add_product(summed, load(beam.weights, (mic, block)), load(spectra, (mic, block)))
    return summed


@inlined
def _power_in(covariance: np.ndarray, mic: int, mics: int) -> Lanes:
    return maximum(real(load(covariance, mic * mics + mic)), SILENCE)


@inlined
def _average(beam: Beamformer, kind: int, block: int, errors: np.ndarray, mask: Lanes, rate: float) -> None:
    mass = maximum((1 - rate) * load(beam.masses, (kind, block)), _LEAST_MASS) + rate * mask
    store(beam.masses, (kind, block), mass)
    share, mics, covariance = rate * mask / mass, len(errors), beam.covariances[kind, block]
    for row in range(mics):
        for column in range(mics):
            product = load(errors, (row, block)) * conj(load(errors, (column, block)))
            at = row * mics + column
            store(covariance, at, smooth(load(covariance, at), product + (1 + 1j) * SILENCE, share))


@inlined
def _relax(beam: Beamformer, block: int) -> None:
    voice, rest, mics = beam.covariances[VOICE, block], beam.covariances[REST, block], len(beam.system)
    coherence = 1 / (1 + _COHERENCE_LOSS * (block + 0.5) ** 2)
    rate = _RELAXATION * (1 - beam.recent_speech[0])
    for row in range(mics):
        for column in range(mics):
            at, level = row * mics + column, sqrt(_power_in(rest, row, mics) * _power_in(rest, column, mics))
            anywhere = level * (1.0 if row == column else coherence) + 0j
            store(voice, at, smooth(load(voice, at), anywhere, rate))


@inlined
def _solve(system: np.ndarray) -> None:
    """Gauss-Jordan elimination. The matrix is positive definite, so it needs no pivoting."""
    size = len(system)
    for pivot in range(size):
        inverse = 1 / maximum(real(load(system, (pivot, pivot))), _LOADING**3)
        for column in range(pivot + 1, size + 1):
            scaled = load(system, (pivot, column)) * inverse
            for row in range(size):
                reduced = load(system, (row, column)) - load(system, (row, pivot)) * scaled
                store(system, (row, column), reduced)
            store(system, (pivot, column), scaled)


@inlined
def _power_through(system: np.ndarray, covariance: np.ndarray) -> Lanes:
    """Return w^H R w, for the weights in the system's last column."""
    mics, summed = len(system), lanes(0j)
    for row in range(mics):
        for column in range(mics):
            pair = conj(load(system, (row, mics))) * load(system, (column, mics))
            summed = add_product(summed, pair, load(covariance, row * mics + column))
    return maximum(real(summed), SILENCE**2)


@kernel
def _renew(beam: Beamformer, block: int, lead: int) -> None:
    system, voice, rest = beam.system, beam.covariances[VOICE, block], beam.covariances[REST, block]
    mics = len(system)
    lead_voice, lead_rest = _power_in(voice, lead, mics), _power_in(rest, lead, mics)
    unit = 1 / (lead_voice + _MU * lead_rest)  # so that float32 holds the system at any level
    for row in range(mics):
        for column in range(mics):
            at = row * mics + column
            store(system, (row, column), (load(voice, at) + _MU * load(rest, at)) * unit)
        store(system, (row, row), load(system, (row, row)) * (1 + _LOADING) + _LOADING**2)
        store(system, (row, mics), load(voice, row * mics + lead) / lead_voice)
    _solve(system)
    scale = lead_voice / _power_through(system, voice)
    left = scale * _power_through(system, rest) / lead_rest
    store(beam.rest_left, block, if_greater(1.0, left, left, 1.0))
    gain, alone = if_greater(1.0, left, sqrt(scale), 0.0), if_greater(1.0, left, 0.0, 1.0)
    for mic in range(mics):  # Where the beam is no better than the lead, it is the lead alone.
        store(
            beam.weights, (mic, block), conj(load(system, (mic, mics))) * gain + alone * (1.0 * (mic == lead))
        )


@kernel
def steer(
    beam: Beamformer, errors: np.ndarray, masks: np.ndarray, speech: float, lead: int, steps: int
) -> None:
    """Take a step's last `errors`, and how much of each bin is voice. `speech` is the chance of any."""
    beam.recent_speech[0] = max(speech, _SPEECH_RELEASE * beam.recent_speech[0])
    for block in range(errors.shape[1]):
        mask = load(masks, block * WIDTH)
        voice, other = mask * mask, (1 - mask) * (1 - mask)
        _average(beam, VOICE, block, errors, voice * voice * speech, _VOICE_RATE)
        _average(beam, REST, block, errors, other * (1 - _TRUST_IN_SPEECH * speech), _REST_RATE)
        if (steps + block) % _RENEWAL_STEPS == 0:
            _relax(beam, block)
            _renew(beam, block, lead)
