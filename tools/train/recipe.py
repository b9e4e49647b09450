"""The recipe of the shipped weights: which calls are made, and which networks are fitted to them, in order.

The features depend a little on the echo network, and the denoiser's on its masks. So a quick draft comes
first, and each later stage makes its calls with the best echo network so far.
"""

from functools import partial
from typing import NamedTuple

from echocancel.engine.room.noise.denoiser import VOICE_FEATURES
from echocancel.engine.room.suppressor.call.features import CALL_FEATURES
from echocancel.engine.room.suppressor.features import BAND_FEATURES
from tools.train.denoiser_examples import denoiser_example
from tools.train.examples import example
from tools.train.fit import Plan
from tools.train.loss import Emphasis, denoiser_losses, echo_losses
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
}


def _calls(prefix: str, held_out_shards: int, scenic: bool = False, **shards: int) -> tuple[Kind, ...]:
    return tuple(
        Kind(
            f"{prefix}-{name}",
            count,
            partial(example, odds=_ODDS[name]._replace(scenic=scenic)),
            held_out_shards,
        )
        for name, count in shards.items()
    )


_DRAFT_CALLS = _calls("draft", 1, plain=14, rough=6, openings=3, noisy=3)
_CALLS = _calls("echo", 3, plain=110, rough=50, openings=22, noisy=22)
# The third stage adds fresh calls, and more of the kinds that the first two leave hardest.
_HARD_CALLS = _calls("last", 1, long=9, muted=10, bassy=12, melodic=5, quiet=8, openings=8, rough=10)
_THIRD_CALLS = _calls("echo", 3, plain=70, rough=50, openings=22, noisy=22) + _HARD_CALLS
_NOISY_CALLS = (Kind("denoiser", 110, denoiser_example, 4),)
_FRESH_NOISY_CALLS = (Kind("last-denoiser", 60, denoiser_example, 4),)

_DRAFT = Plan("draft", ECHO, echo_losses, Emphasis(), _DRAFT_CALLS, rounds=5, cooling=0.6)
_ECHO_LONG = Plan("echo-long", ECHO, echo_losses, Emphasis(), _CALLS, rounds=70, cooling=0)
_NOISE_LONG = Plan("noise-long", DENOISER, denoiser_losses, Emphasis(), _NOISY_CALLS, rounds=70, cooling=0)
_ECHO = Plan(
    "echo",
    ECHO,
    echo_losses,
    Emphasis(clarity=0.3, energy=0.004),
    _THIRD_CALLS,
    rounds=46,
    cooling=1,
    after="echo-long",
)
_NOISE = _NOISE_LONG._replace(
    name="noise", after="noise-long", kinds=_FRESH_NOISY_CALLS, rounds=30, cooling=1
)

# The fourth stage adds the absolute error, which makes the masks decisive. The other terms grow to match it.
# The denoiser goes without, because there it left deep holes in a voice under loud noise.
_SHARP = Emphasis(absolute=1, sharpness=2, removed=1, clarity=1, energy=0.01, speech=0.06, mix=1.5)
_SHARP_CALLS = (
    *_calls("echo", 3, plain=60, rough=40, openings=22, noisy=22),
    *_HARD_CALLS,
    *_calls("sharp", 1, swelling=10, headset=8, quiet=6),
)
_ECHO_SHARP = _ECHO._replace(
    name="echo-sharp", after="echo", emphasis=_SHARP, kinds=_SHARP_CALLS, rounds=32, rate=2.5e-3
)

# The fifth stage goes on with both, in backgrounds that fill the band and never repeat.
_SCENIC_CALLS = (
    *_calls("echo", 3, plain=24, rough=24, openings=12),
    *_HARD_CALLS,
    *_calls(
        "scenic",
        1,
        scenic=True,
        plain=22,
        rough=16,
        noisy=6,
        leaking=14,
        headset=8,
        swelling=14,
        bassy=14,
        openings=4,
    ),
)
_SCENIC_NOISY_CALLS = (Kind("scenic-denoiser", 100, partial(denoiser_example, scenic=True), 4),)
_ECHO_SCENIC = _ECHO_SHARP._replace(
    name="echo-scenic",
    after="echo-sharp",
    emphasis=_SHARP._replace(harm=4),
    kinds=_SCENIC_CALLS,
    rounds=120,
    rate=3e-3,
)
_NOISE_SCENIC = _NOISE._replace(
    name="noise-scenic",
    after="noise",
    emphasis=Emphasis(clarity=0.6, sharpness=1.4),
    kinds=_SCENIC_NOISY_CALLS,
    rounds=100,
)

# The denoiser ends on the masks of the echo network that is shipped, and with more echo beside its noise. Its
# target is softer here, because the sharper one dulls a voice under loud hiss.
_ECHOING_NOISY_CALLS = Kind("echoing-denoiser", 56, partial(denoiser_example, scenic=True, far=0.6), 4)
_NOISE_FINAL = _NOISE_SCENIC._replace(
    name="noise-final",
    after="noise-scenic",
    emphasis=Emphasis(clarity=1, sharpness=1.2),
    kinds=(_ECHOING_NOISY_CALLS, _SCENIC_NOISY_CALLS[0]._replace(shards=50)),
    rounds=32,
    rate=2e-3,
)

RECIPE = Recipe(
    stages=(
        Stage("", (_DRAFT,)),
        Stage("draft", (_ECHO_LONG, _NOISE_LONG)),
        Stage("echo-long", (_ECHO, _NOISE)),
        Stage("echo", (_ECHO_SHARP,)),
        Stage("echo-sharp", (_ECHO_SCENIC, _NOISE_SCENIC)),
        Stage("echo-scenic", (_NOISE_FINAL,)),
    ),
    shipped={"echo": "echo-scenic", "noise": "noise-final"},
)
