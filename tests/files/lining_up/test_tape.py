import numpy as np
import pytest

from echocancel.files.lining_up.tape import Tape


@pytest.mark.parametrize("channels", [1, 3])
def test_it_reads_as_the_whole_stream_with_zeros_for_what_is_dropped_or_yet_to_come(channels):
    rng, tape, margin = np.random.default_rng(0), Tape((np.float32, (channels,))), 300
    stream = rng.standard_normal((20_000, 2 * channels)).astype("f")[:, ::2]
    held = np.zeros((len(stream) + 2 * margin, channels), "f")
    while tape.end < len(stream):
        piece = stream[tape.end :][: rng.integers(200)]
        held[margin + tape.end :][: len(piece)] = piece
        tape.add(piece)
        place = tape.end - int(rng.integers(-10, margin))
        tape.drop_before(place)
        held[: margin + place] = 0
        start, end = np.sort(tape.end + rng.integers(-margin, margin, 2))
        assert np.array_equal(tape.cut(start, end), held[margin + start : margin + end])
