"""The recipe of the shipped weights: which calls are made, and which networks are fitted to them, in order.

The features depend a little on the echo network, and the denoiser's on its masks. So a quick draft comes
first, and each later stage makes new calls with the best echo network so far. All use the same loss.
"""

from functools import partial
from typing import NamedTuple

from echocancel.engine.room.noise.denoiser import VOICE_FEATURES
from echocancel.engine.room.suppressor.call.features import CALL_FEATURES
from echocancel.engine.room.suppressor.features import BAND_FEATURES
from tools.train.denoiser_examples import denoiser_example
from tools.train.examples import example
from tools.train.fit import Plan
from tools.train.loss import denoiser_losses, echo_losses
from tools.train.model import Sizes
from tools.train.shards import Kind
from tools.train.synthetic.calls import Odds


class Stage(NamedTuple):
    """Its plans run side by side, once their examples have been made."""

    echo: str  # The examples pass through the network of this earlier plan, or a blank one if it is "".
    plans: tuple[Plan, ...]


class Recipe(NamedTuple):
    stages: tuple[Stage, ...]
    shipped: dict[str, str]  # the plan behind each weights file


ECHO = Sizes(BAND_FEATURES, CALL_FEATURES, masks=3, seen=32, whole=128, context=16, memory=16, joined=32)
DENOISER = ECHO._replace(band_features=VOICE_FEATURES, masks=1, seen=48, memory=32)

_ODDS = {
    "plain": Odds(),
    "rough": Odds(far=1, echo=1, voice=0.6, performance=0.06, rough=3.5, noisy=0.15),
    "openings": Odds(seconds=3, far=1, echo=0.6, voice=0.75, performance=0.08),
    "noisy": Odds(far=0.85, echo=0.35, voice=0.97, noisy=0.8),
    "long": Odds(seconds=30, far=0.85, echo=0.7, voice=0.55, performance=0.25, buzzing=0.75),
    "muted": Odds(far=1, echo=1, voice=0.6, performance=0.05, muted=1),
    "bassy": Odds(far=1, echo=1, voice=0.6, performance=0.05, bassy=1),
    "melodic": Odds(far=1, voice=0.7, melodic=1),
    "quiet": Odds(far=1, echo=0.1, voice=1, performance=0.03, noisy=0.5),
    "swelling": Odds(far=1, echo=0.8, voice=0.5, performance=0.1, noisy=0.25, swelling=1),
    "headset": Odds(seconds=4, far=1, echo=0, voice=1, performance=0.03, noisy=0.15),
    "leaking": Odds(far=1, echo=0.5, voice=1, performance=0.03, noisy=0.4, leaking=1),
    "late": Odds(far=1, echo=1, voice=0.6, performance=0.05, late=1),
    "buried": Odds(seconds=24, far=1, voice=0.8, performance=0.03, rough=0.3, noisy=0, buried=1),
}

# The files of examples of each kind that each stage after the draft makes.
_SHARDS = {
    "plain": 31,
    "rough": 36,
    "openings": 16,
    "noisy": 3,
    "long": 12,
    "muted": 5,
    "bassy": 24,
    "melodic": 3,
    "quiet": 8,
    "swelling": 7,
    "headset": 9,
    "leaking": 7,
    "late": 3,
    "buried": 6,
}
_DENOISER_SHARDS = 150


def _calls(stage: str, shards: dict[str, int], held_out_shards: int = 0) -> tuple[Kind, ...]:
    return tuple(
        Kind(f"{stage}-{name}", count, partial(example, odds=_ODDS[name]), held_out_shards)
        for name, count in shards.items()
    )


def _noisy_calls(stage: str, held_out_shards: int = 0) -> tuple[Kind, ...]:
    return (Kind(f"{stage}-denoiser", _DENOISER_SHARDS, denoiser_example, held_out_shards),)


_DRAFT_CALLS = _calls("draft", {"plain": 8, "rough": 6, "openings": 2})
_DRAFT = Plan("draft", ECHO, echo_losses, _DRAFT_CALLS, rounds=4, cooling=0.6)
# These rounds pass over each call about six times. With many more, a network learns its calls by heart, and
# harms a new voice far more than those.
_ECHO_STEADY = Plan("echo-steady", ECHO, echo_losses, _calls("steady", _SHARDS), rounds=64, cooling=0)
_NOISE_STEADY = Plan("noise-steady", DENOISER, denoiser_losses, _noisy_calls("steady"), rounds=50, cooling=0)
_ECHO = _ECHO_STEADY._replace(
    name="echo", after="echo-steady", kinds=_calls("cooling", _SHARDS, held_out_shards=1), cooling=1
)
_NOISE = _NOISE_STEADY._replace(
    name="noise", after="noise-steady", kinds=_noisy_calls("cooling", held_out_shards=4), cooling=1
)

RECIPE = Recipe(
    stages=(
        Stage("", (_DRAFT,)),
        Stage("draft", (_ECHO_STEADY, _NOISE_STEADY)),
        Stage("echo-steady", (_ECHO, _NOISE)),
    ),
    shipped={"echo": "echo", "noise": "noise"},
)
