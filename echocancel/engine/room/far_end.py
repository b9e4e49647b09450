"""The far-end analyser: the one place that decides whether the far end is sounding.

It keeps one peak level, and calls the far end loud within 30 dB of it, so no other stage depends on absolute
level. It asks that at two moments: when the sound is played, which gives the talk spurts and the pauses, and
when its echo is due in the microphone, which tells the filters that there is something to learn from.
"""

from typing import NamedTuple

import numpy as np

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lanes import WIDTH, Lanes, lanes, load, power, store, total, zeros
from echocancel.engine.room.framing import Framing, analyse_downmix
from echocancel.engine.stages.filter_bank import OVERLAP, FilterBank, energy, new_spectrum
from echocancel.filters.subband import SILENCE, DelayLine, far_at

_PEAK_DECAY = 1 - 1 / 3000  # Per step, so 30 s. A long pause must not be mistaken for quiet speech.
_LOUD, _AUDIBLE = 1e-3, 3e-5  # Fractions of the peak power: 30 dB and 45 dB below it.
_LEAST_POWER = 1e-10  # Nothing fainter than 16-bit dither counts as a sound, whatever the peak.
_HANGOVER_HOPS = 10  # The far end stays active for 50 ms after a loud hop, while the room still rings.
_PAUSE_STEPS = 25  # After 0.25 s with nothing loud, the next loud sound begins a talk spurt.
# A block of bins holds no sound below these fractions of the peak power and of its own frame's power. The
# second is what the STFT's window leaks from the other bins. Lower keeps the filters at work above the band
# of a far end that was resampled, and higher leaves the faintest treble to the suppressor.
_FAINT, _LEAKAGE = 1e-7, 5e-5
_NEVER = 1 << 30

_SCALARS = np.dtype(
    [
        ("power", "f8"),  # the mean over the bins, as it is played
        ("peak", "f8"),
        ("quiet_steps", "i8"),
        ("pause_steps", "i8"),  # since it was loud
        ("spurt_steps", "i8"),
        ("inactive_hops", "i8"),  # since it was loud anywhere between the window's start and its echo
    ]
)


class FarSpectra(NamedTuple):
    """The far end at three moments."""

    played: np.ndarray  # (blocks, 2, 16): at the searches' first lag, as of this step's first hop
    candidate: np.ndarray  # (blocks, 2, 16): at the searches' likeliest lag, as of its second hop
    aligned_power: np.ndarray  # (blocks, 16): at the strongest echo's delay, summed over the channels
    has_sound: np.ndarray  # (blocks,): whether each block of bins has any at the window's start


class FarActivity(NamedTuple):
    active: bool  # the far end's echo is due now
    loud: bool  # the far end is playing now
    power: float
    peak: float
    quiet_steps: int  # since it was audible
    spurt_steps: int  # since its talk spurt began


class FarEnd(NamedTuple):
    spectra: FarSpectra
    block_powers: np.ndarray  # (blocks,) scratch
    now: np.ndarray  # (1,) of _SCALARS

    @property
    def active(self) -> bool:
        return self.now["inactive_hops"].item() < _HANGOVER_HOPS

    @property
    def peak(self) -> float:
        return self.now["peak"].item()

    def restore(self, peak: float) -> None:
        self.now["peak"] = peak


def new_far_end(bank: FilterBank) -> FarEnd:
    blocks, now = len(bank.frequencies), np.zeros(1, _SCALARS)
    now["quiet_steps"] = now["pause_steps"] = now["spurt_steps"] = now["inactive_hops"] = _NEVER
    spectra = FarSpectra(new_spectrum(bank), new_spectrum(bank), zeros(blocks, WIDTH), np.zeros(blocks, bool))
    return FarEnd(spectra, zeros(blocks), now)


@inlined
def far_activity(far: FarEnd) -> FarActivity:
    now = far.now[0]
    return FarActivity(
        active=now.inactive_hops < _HANGOVER_HOPS,
        loud=now.pause_steps == 0,
        power=now.power,
        peak=now.peak,
        quiet_steps=now.quiet_steps,
        spurt_steps=now.spurt_steps,
    )


@inlined
def _is_above(far: FarEnd, mean_power: float, fraction: float) -> bool:
    return mean_power > max(fraction * far.now[0].peak, _LEAST_POWER)


@inlined
def _track_spurts(far: FarEnd, mean_power: float) -> None:
    now = far.now[0]
    now.power, now.peak = mean_power, max(mean_power, _PEAK_DECAY * now.peak, SILENCE)
    loud = _is_above(far, mean_power, _LOUD)
    now.quiet_steps = 0 if _is_above(far, mean_power, _AUDIBLE) else now.quiet_steps + 1
    now.spurt_steps = 0 if loud and now.pause_steps > _PAUSE_STEPS else now.spurt_steps + 1
    now.pause_steps = 0 if loud else now.pause_steps + 1


@kernel
def analyse_far(far: FarEnd, framing: Framing, ends_step: bool, first_lag: int, likeliest_lag: int) -> None:
    """Take one hop of the far end as it is played. The two lags are the delay estimator's, in hops."""
    if ends_step:
        analyse_downmix(framing, likeliest_lag, far.spectra.candidate)
    else:
        analyse_downmix(framing, first_lag, far.spectra.played)
        _track_spurts(far, energy(far.spectra.played) / (OVERLAP * framing.bank.hop // 2))


@inlined
def _power_at(line: DelayLine, block: int, tap: int) -> Lanes:
    summed = lanes(0.0)
    for channel in range(line.spectra.shape[1]):
        summed += power(far_at(line, block, channel, tap))
    return summed


@inlined
def _find_sound(far: FarEnd, line: DelayLine) -> float:
    """Mark the blocks that hold sound at the window's start, and return the mean power there."""
    blocks, mean = len(far.block_powers), 0.0
    for block in range(blocks):
        far.block_powers[block] = total(_power_at(line, block, 0)) * (1 / WIDTH)
        mean += far.block_powers[block]
    mean /= blocks
    least = max(_FAINT * far.now[0].peak, _LEAKAGE * mean, SILENCE)
    for block in range(blocks):
        far.spectra.has_sound[block] = far.block_powers[block] > least
    return mean


@kernel
def detect_activity(far: FarEnd, line: DelayLine, tap: int) -> None:
    """Take one hop of the far end as the filters see it. Its strongest echo is at `tap`."""
    now, blocks, summed = far.now[0], len(far.block_powers), lanes(0.0)
    for block in range(blocks):
        store(far.spectra.aligned_power, block, _power_at(line, block, tap))
        summed += load(far.spectra.aligned_power, block)
    loudest = max(_find_sound(far, line), total(summed) / (blocks * WIDTH))
    now.inactive_hops = 0 if _is_above(far, loudest, _LOUD) else now.inactive_hops + 1
