import numpy as np
import pytest

from echocancel.formats.decoder.timestamps import FILE_PROOF_SECONDS, Stamped, with_gaps
from echocancel.formats.recording import Gap, Piece

PACKET = Piece(np.zeros((960, 1), np.float32), 48_000)
TIMES = np.arange(3000) * 0.02
JITTER = np.random.default_rng(0).uniform(-0.02, 0.02, len(TIMES))


def gaps(times):
    pieces = list(with_gaps((Stamped(PACKET, time, False) for time in times), FILE_PROOF_SECONDS))
    assert sum(piece is PACKET for piece in pieces) == len(times)
    return [piece.seconds for piece in pieces if isinstance(piece, Gap)]


@pytest.mark.parametrize(
    "times",
    [
        TIMES + JITTER,
        np.round(TIMES * 1.001, 3),
        TIMES + 3600 * (abs(TIMES - 20) < 2.5),
        TIMES - 9 * (abs(TIMES - 20) < 2.5),
        TIMES % 25,
    ],
    ids=["jitter", "drift", "a cluster stamped late", "a cluster stamped early", "a restart"],
)
def test_unsteady_timestamps_put_in_no_silence(times):
    assert gaps(times) == []


def test_each_lost_packet_is_a_gap_however_close_they_come():
    assert gaps(np.delete(TIMES, [100, 103, 104, 2998])) == pytest.approx([0.02, 0.04, 0.02])


def test_a_pause_shows_through_jitter():
    assert gaps(TIMES + JITTER + 2 * (TIMES > 30)) == pytest.approx([2], abs=0.04)
