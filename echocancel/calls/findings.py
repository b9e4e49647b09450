"""A warning, in the one form that `process`, `Timeline` and `LiveCanceller` all give it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Finding:
    """One warning. Programs can rely on `code`; the words may change."""

    code: str
    message: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.message}; {self.remedy}"


def out_of_reach(delay_ms: float) -> tuple[str, str]:
    """Return the code and the message for an echo at a delay that the engine cannot cancel."""
    if delay_ms < 0:
        return "far_late", f"the far end is late: it comes {-delay_ms:.0f} ms after its echo, which stays"
    return "delay_out_of_range", f"the echo comes after {delay_ms:.0f} ms, which is out of reach, and stays"


def clipping(share: float) -> tuple[str, str]:
    """Return the code and the message for a microphone with that share of its samples clipped."""
    return (
        "clipping",
        f"the microphone clips in {share:.1%} of its samples, and clipped echo cannot be subtracted",
    )
