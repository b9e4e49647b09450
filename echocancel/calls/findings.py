"""The one table of warnings, for files, live audio and agents. A code means the same in all of them."""

from dataclasses import dataclass
from typing import Literal

Where = Literal["files", "live", "timeline", "adapter"]


@dataclass(frozen=True)
class Finding:
    """One warning. Programs can rely on `code`; the words may change."""

    code: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.message}; {self.remedy}"


_OUT_OF_REACH = "find what buffers the audio on its way to the caller or back"
_CALLERS_GAIN = (
    'have the caller turn down the loudspeaker or the microphone\'s gain, or use suppression="strong"'
)
# Each code's message, and its remedy wherever that is always the same.
CODES: dict[str, tuple[str, dict[Where, str]]] = {
    "swapped": (
        "the files look swapped, since the far end sounds like an echo of the microphone",
        {"files": "give what the loudspeaker played first, and the microphone second"},
    ),
    "same_file": (
        "the far end and the microphone are the same audio",
        {
            "files": "give what the loudspeaker played as FAR, or if one file holds both ends, pick them with"
            " --far-channel and --mic-channel"
        },
    ),
    "crosstalk": (
        "each file holds the other's voice, so the far end was removed only where its own person speaks",
        {"files": "to clean them both, use: echocancel tracks FAR MIC --out DIR"},
    ),
    "too_short": (
        "the recording is too short to find an echo in",
        {"files": "give a few seconds or more, or start from a known room with --state"},
    ),
    "silent_far": (
        "the far end is silent, so there is nothing to cancel",
        {"files": "check that FAR, and the channel picked from it, holds what the loudspeaker played"},
    ),
    "silent_mic": (
        "the microphone is silent",
        {
            "files": "check that it was not muted, and that the right channel is picked",
            "live": "check that it is the right device, unmuted, and allowed for this program",
        },
    ),
    "no_echo": (
        "no echo of this far end was found in the microphone",
        {"live": "that is fine with a headset, and otherwise check the choice of devices and the volume"},
    ),
    "far_late": (
        "the far end is late: it comes {figure:.0f} ms after its echo, which stays",
        {
            "live": "take it from a monitor of the loudspeaker itself, before any effect or network that"
            " delays it",
            "timeline": "call playback as the audio is sent, or give that time as `at`, and call capture as"
            " packets arrive",
            "adapter": "put the playback tap right at the audio output, with nothing between that buffers",
        },
    ),
    "delay_out_of_range": (
        "the echo comes after {figure:.0f} ms, which is out of reach, and stays",
        {
            "live": "find what buffers the audio on its way to the loudspeaker",
            "timeline": _OUT_OF_REACH,
            "adapter": _OUT_OF_REACH,
        },
    ),
    "echo_left": (
        "echo stays",
        {
            "files": "try --suppression strong; the loudspeaker may distort or move, or a recorder may slip"
            " too often to follow"
        },
    ),
    "clipping": (
        "the microphone clips in {figure:.1%} of its samples, and clipped echo cannot be subtracted",
        {
            "files": "turn down the microphone's gain or the loudspeaker, or use --suppression strong",
            "live": "lower its gain or the loudspeaker's volume",
            "timeline": _CALLERS_GAIN,
            "adapter": _CALLERS_GAIN,
        },
    ),
    "bad_samples": (
        "samples that are NaN, infinite or huge became silence ({figure} of them)",
        {"files": "check the program that wrote the files, and that its floats have full scale at 1.0"},
    ),
    "missing_audio": ("audio is missing or damaged", {}),
}


def finding(code: str, where: Where, figure: float = 0, *, message: str = "", remedy: str = "") -> Finding:
    """`message` and `remedy` are for a caller that knows more of the cause than the table does."""
    usual_message, remedies = CODES[code]
    return Finding(code, message or usual_message.format(figure=abs(figure)), remedy or remedies[where])


def reach_code(delay_ms: float) -> str:
    """The code for an echo at a delay that the engine cannot cancel."""
    return "far_late" if delay_ms < 0 else "delay_out_of_range"
