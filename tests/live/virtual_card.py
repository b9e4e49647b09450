"""The JACK device `card`: an input that plays the (channels, frames) of a file, round and round."""

import sys

import jack
import numpy as np


def main(path):
    sound, played = np.load(path), 0
    card = jack.Client("card", no_start_server=True, use_exact_name=True)
    ports = [card.outports.register(f"channel{number}") for number in range(len(sound))]

    @card.set_process_callback
    def play(frames):
        nonlocal played
        for port, channel in zip(ports, sound, strict=True):
            port.get_array()[:] = channel.take(range(played, played + frames), mode="wrap")
        played += frames

    with card:
        print("ready", flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1])
