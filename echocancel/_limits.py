"""The settings that exist and their limits. It imports nothing, so the command line can read it at once."""

PROFILES = ("room", "line")
SUPPRESSIONS = ("off", "gentle", "normal", "strong")
# The engine's settings that a command takes as options.
OPTIONS = (
    "profile", "suppression", "noise_suppression", "keep_background", "gain_control", "tail_ms",
    "max_delay_ms",
)  # fmt: skip

MIN_RATE, MAX_RATE = 8_000, 96_000
MIN_PLAY_RATE, MAX_PLAY_RATE = 4_000, 384_000  # of audio that is converted on its way to the engine
MAX_FAR_CHANNELS = 8
MAX_MIC_CHANNELS = 16
MIN_TAIL_MS, MAX_TAIL_MS = 16, 2_000
DEFAULT_TAIL_MS = {"room": 315, "line": 128}
LONG_TAIL_MS = 1_000  # The room profile's default tail grows to this in a hall.
DEFAULT_MAX_DELAY_MS = 1_400
MAX_DELAY_MS = 5_000
LOUDEST = 8.0  # a sample 18 dB over full scale: room for a hot mix. Anything beyond is not audio.
MAX_QUEUED_SECONDS = 120  # far-end audio that `playback` holds for `capture`
MAX_FOLLOWED_MS = 10_000  # An echo later than `max_delay_ms` is followed up to here, once it has been found.
