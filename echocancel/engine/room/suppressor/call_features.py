"""The suppressor's features of the call as a whole: how far the other stages can be trusted just now."""

from echocancel._native.decorators import inlined, kernel
from echocancel._native.lane_math import clamp
from echocancel._native.lanes import WIDTH, lanes, largest, load, maximum, rough_log, store
from echocancel.engine.room.aligning.locator import Locator
from echocancel.engine.room.echo_watch import EchoWatch
from echocancel.engine.room.framing import Framing
from echocancel.engine.room.subtracting.path_gain import is_present
from echocancel.engine.room.subtracting.subtractor import Subtractor
from echocancel.engine.room.suppressor.band_features import BAND_FEATURES, Features
from echocancel.engine.room.suppressor.band_powers import suspect_lag
from echocancel.engine.room.suppressor.bands import BANDS
from echocancel.engine.stages.envelope_search import envelope_lag
from echocancel.filters.subband import SILENCE

_START = BAND_FEATURES * BANDS
_PEAK_DECAY = 0.9995  # a step, so 20 s


@inlined
def _loudest_sample(f: Framing) -> float:
    most = lanes(0.0)
    for at in range(0, f.mic.samples.shape[1], WIDTH):
        samples = load(f.mic.samples, (0, at))
        most = maximum(most, samples * samples)
    return largest(most)


@inlined
def _describe_ratios(features: Features, f: Framing, loc: Locator, s: Subtractor, w: EchoWatch) -> None:
    searched, energies, far, path = loc.ears.search.now[0], s.now[0], w.now[0], s.gain.now[0]
    loudest = _loudest_sample(f) + SILENCE
    features.peaks[2] = max(loudest, _PEAK_DECAY * features.peaks[2])
    apart = abs(loc.ears.now[0].base + suspect_lag(loc) - loc.now[0].delay / f.bank.hop)
    ratios = (
        (searched.score + 0.3) ** 2 / 9,
        (searched.contrast + 0.2) ** 2,
        (max(loc.ears.envelope.now[0].score, 0) + 1) ** 2 / 25,
        (abs(envelope_lag(loc.ears.envelope) - searched.candidate) + 1) / 10,
        (apart + 1) / 10,
        (suspect_lag(loc) + 4) / 40,
        (far.far_power + SILENCE) / (1e-2 * far.far_peak + SILENCE),
        (energies.slow_energy + SILENCE) / (energies.mic_energy + SILENCE),
        (energies.error_energy + SILENCE) / (energies.mic_energy + SILENCE),
        (path.gain / path.usual) ** 2 + 1e-3,
        (max(path.support, 0) + 1) / 20,
        (max(path.fit, 0) + 1) / 20,
        (min(path.steady_hops, 400) + 1) / 20,
        (min(far.turn_steps, 400) + 1) / 20,
        10 * loudest / features.peaks[2],  # with the next, this shows a microphone that clips
        (loudest / (8 * s.levels.now[0].mic_power + SILENCE)) ** 2,
    )
    for index in range(WIDTH):
        features.values[_START + index] = ratios[index]
    store(features.values, _START, 0.4 * rough_log(clamp(load(features.values, _START), 1e-4, 1e4)))


@kernel
def describe_call(features: Features, f: Framing, loc: Locator, s: Subtractor, w: EchoWatch) -> None:
    """Fill the end of `features.values`."""
    _describe_ratios(features, f, loc, s, w)
    echo, far, path = loc.now[0], w.now[0], s.gain.now[0]
    due = echo.delay / (2 * f.bank.hop) - far.turn_steps  # steps until the turn's echo is expected
    values = (
        1.0 * echo.found,
        1.0 * echo.late,
        1.0 * path.proven,
        1.0 * is_present(s.gain),
        1.0 * s.levels.now[0].far_active,
        min(loc.ears.search.now[0].held / 4, 2.0),
        min(echo.absent_hops / 200, 2.0),
        min(echo.lag_hops / 200, 2.0),
        min(path.unseen_hops / 50, 2.0),
        min(far.quiet_steps / 70, 2.0),
        min(far.pause_steps / 30, 2.0),
        min(far.unproven_steps / 100, 3.0),
        min(far.turn_steps / 50, 3.0),
        min(max(due / 10, -2.0), 2.0) * echo.found,
        min(max((suspect_lag(loc) / 2 - far.turn_steps) / 10, -2.0), 2.0),
        min(max(-path.fit, 0) / 20, 2.0),
    )
    for index in range(WIDTH):
        features.values[_START + WIDTH + index] = values[index]
