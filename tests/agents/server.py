"""A server with a `Timeline`, and a caller on a speakerphone."""

from functools import partial

from echocancel.agents import Timeline
from tests.agents.speakerphone import Ear, Speakerphone, lowered_db, words
from tests.signals import ratio_db

GONE_DB = 15  # with the suppressor off, so that only an exact alignment reaches it


class Call:
    """A server's side of a call, played out on a clock of its own."""

    def __init__(self, seconds, mic_rate=8000, far_rate=24000, **settings):
        self.now, self.phone, self.events = 0.0, Speakerphone(seconds, mic_rate, far_rate), []
        self.clock_zero = 500
        self.timeline = Timeline(
            clock=lambda: self.clock_zero + self.now, **{"suppression": "off"} | settings
        )
        self.raw, self.cleaned = Ear(), Ear()

    def at(self, time, action, *args, **keywords):
        self.events.append((time, partial(action, *args, **keywords)))

    def send(self, time, data, channels=1, noted=None):
        self.at(time, self.phone.play, data, time, channels)
        self.at(noted or time, self.timeline.playback, data, self.phone.speaker_rate, channels=channels)

    def speak(self, time, seconds, late=0, seed=0):
        self.send(time, words(seconds, self.phone.speaker_rate, seed), noted=time + late)

    def _receive(self, part):
        packet = self.phone.record(part)
        self.raw.hear(self.now, packet)
        self.cleaned.hear(self.now, self.timeline.capture(packet, self.phone.mic_rate))

    def run(self, **network):
        for arrival, part in self.phone.arrivals(**network):
            self.at(arrival, self._receive, part)
        for time, action in sorted(self.events, key=lambda event: event[0]):
            self.now = time
            action()

    def removed(self, start, stop):
        return lowered_db(self.raw, self.cleaned, start, stop)

    def removed_from_packets(self, start, stop):
        """By the time at which the audio was recorded, however late it came. None may have been lost."""
        part = slice(round(start * self.phone.mic_rate), round(stop * self.phone.mic_rate))
        return ratio_db(self.raw.between()[part], self.cleaned.between()[part])

    def held_ms(self):
        return 1000 * (len(self.raw.between()) - len(self.cleaned.between())) / self.phone.mic_rate


def logged(caplog):
    return [record.getMessage() for record in caplog.records if record.name == "echocancel"]
