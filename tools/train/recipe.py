"""The recipe of the shipped weights: which calls are made, and which networks are fitted to them, in order.

The features depend a little on the echo network, and the denoiser's on its masks. So a quick draft comes
first, and each later stage makes its calls with the best echo network so far. All use the same loss.
"""

from functools import partial
from typing import NamedTuple

from echocancel.engine.room.noise.denoiser import VOICE_FEATURES
from echocancel.engine.room.suppressor.call.features import CALL_FEATURES
from echocancel.engine.room.suppressor.features import BAND_FEATURES
from tools.train.denoiser_examples import denoiser_example
from tools.train.examples import example
from tools.train.fit import Plan
from tools.train.loss import ON_ECHO, ON_NOISE, denoiser_losses, echo_losses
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
    "long": Odds(seconds=30, far=0.85, echo=0.7, voice=0.55, performance=0.25, buzzing=0.6),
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
    "plain": (36, 16, 14),
    "rough": (40, 20, 16),
    "openings": (18, 8, 8),
    "noisy": (5, 2, 1),
    "long": (5, 2, 4),
    "muted": (7, 3, 2),
    "bassy": (18, 8, 12),
    "melodic": (4, 2, 1),
    "quiet": (6, 3, 3),
    "swelling": (10, 4, 3),
    "headset": (6, 3, 5),
    "leaking": (10, 4, 3),
    "late": (4, 2, 1),
    "buried": (5, 2, 1),
}


def _calls(stage: str, name: str, shards: int, held_out_shards: int = 0) -> Kind:
    return Kind(f"{stage}-{name}", shards, partial(example, odds=_ODDS[name]), held_out_shards)


_DRAFT_CALLS = _calls("draft", "plain", 8), _calls("draft", "rough", 6), _calls("draft", "openings", 2)
_CALLS = tuple(_calls("long", name, shards[0], 1) for name, shards in _SHARDS.items())
_FRESH_CALLS = tuple(_calls("last", name, shards[1]) for name, shards in _SHARDS.items())
_GENTLE_CALLS = tuple(_calls("gentle", name, shards[2]) for name, shards in _SHARDS.items())
_HELD_OUT_CALLS = tuple(kind._replace(shards=0) for kind in _CALLS)

_DRAFT = Plan("draft", ECHO, echo_losses, _DRAFT_CALLS, rounds=4, cooling=0.6)
_ECHO_LONG = Plan("echo-long", ECHO, echo_losses, _CALLS, rounds=84, cooling=0)
_NOISE_LONG = Plan(
    "noise-long",
    DENOISER,
    denoiser_losses,
    (Kind("long-denoiser", 80, denoiser_example, 2),),
    rounds=72,
    cooling=0,
)
_ECHO = _ECHO_LONG._replace(
    name="echo", after="echo-long", kinds=_CALLS + _FRESH_CALLS, rounds=120, cooling=1
)
# The denoiser goes on with fresh calls alone, whose masks are those of a better echo network.
_NOISE = _NOISE_LONG._replace(
    name="noise",
    after="noise-long",
    kinds=(Kind("last-denoiser", 70, denoiser_example, 4),),
    rounds=98,
    cooling=1,
)

# By now the networks know their calls by heart, and harm a new voice far more than those. So they end with
# two or three passes over calls that they have never seen, with a higher price on that harm.
_ECHO_GENTLE = _ECHO._replace(
    name="echo-gentle",
    after="echo",
    losses=partial(echo_losses, emphasis=ON_ECHO._replace(harm=4)),
    kinds=_GENTLE_CALLS + _HELD_OUT_CALLS,
    rounds=8,
    rate=1.5e-3,
)
_NOISE_GENTLE = _NOISE._replace(
    name="noise-gentle",
    after="noise",
    losses=partial(denoiser_losses, emphasis=ON_NOISE._replace(harm=0.5, energy=0.01, leakage=0.25)),
    kinds=(Kind("gentle-denoiser", 80, denoiser_example, 4),),
    rounds=10,
    rate=1.5e-3,
)

RECIPE = Recipe(
    stages=(
        Stage("", (_DRAFT,)),
        Stage("draft", (_ECHO_LONG, _NOISE_LONG)),
        Stage("echo-long", (_ECHO, _NOISE)),
        Stage("echo", (_ECHO_GENTLE, _NOISE_GENTLE)),
    ),
    shipped={"echo": "echo-gentle", "noise": "noise-gentle"},
)
