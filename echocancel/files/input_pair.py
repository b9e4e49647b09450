"""Opening a call's two ends, which may be two inputs, or tracks or channels of one."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from echocancel._limits import MAX_FAR_CHANNELS, MAX_MIC_CHANNELS, MAX_RATE
from echocancel.files.settings import Settings
from echocancel.formats.reading import open_recording
from echocancel.formats.recording import Recording, TrackChoice
from echocancel.formats.sources import open_sources, same_input

MAX_FAR_RATE = 384_000  # the far end is resampled, so it may be above the engine's own limit


@contextmanager
def open_pair(far_path: Path, mic_path: Path, settings: Settings) -> Iterator[tuple[Recording, Recording]]:
    """In one input, naming one end's track or channel leaves the rest to the other end."""
    shared, raw = same_input(far_path, mic_path), settings.raw_format
    far_track, mic_track = _track_choices(settings, shared)
    with ExitStack() as stack:
        far_source, mic_source = stack.enter_context(open_sources([far_path, mic_path]))
        far = stack.enter_context(
            open_recording(far_source, settings.far_channel, max_rate=MAX_FAR_RATE, track=far_track, raw=raw)
        )
        mic = stack.enter_context(
            open_recording(mic_source, settings.mic_channel, max_rate=MAX_RATE, track=mic_track, raw=raw)
        )
        if shared and far.track == mic.track:
            far, mic = _without(far, mic), _without(mic, far)
        for end, recording, limit in (("far", far, MAX_FAR_CHANNELS), ("mic", mic, MAX_MIC_CHANNELS)):
            if len(recording.channels) > limit:
                raise ValueError(
                    f"cannot use {recording.name}: it has {len(recording.channels)} channels and the limit is"
                    f" {limit}; pick fewer with --{end}-channel"
                )
        yield far, mic


def _track_choices(settings: Settings, shared: bool) -> tuple[TrackChoice, TrackChoice]:
    far, mic = settings.far_track, settings.mic_track
    if not shared:
        return TrackChoice(far, "--far-track N"), TrackChoice(mic, "--mic-track N")
    options = "--far-track N and --mic-track N"
    if settings.far_channel or settings.mic_channel:  # so both ends may be in the track that is named
        return TrackChoice(far, options), TrackChoice(mic, options)
    return TrackChoice(far, options, taken=mic), TrackChoice(mic, options, taken=far)


def _without(recording: Recording, other: Recording) -> Recording:
    rest = tuple(channel for channel in recording.channels if channel not in other.channels)
    return replace(recording, channels=rest or recording.channels)
