"""A real Pipecat pipeline that follows a script."""

import asyncio
from collections import defaultdict

from pipecat.frames import frames
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineParams, PipelineWorker
from pipecat.processors.frame_processor import FrameProcessor
from pipecat.workers.runner import WorkerRunner

from tests.agents.frameworks.virtual_time import now, until
from tests.agents.speakerphone import Ear, words


class Listener(FrameProcessor):
    def __init__(self):
        super().__init__()
        self.ear, self.ears = Ear(), defaultdict(Ear)

    async def process_frame(self, frame, direction):
        await super().process_frame(frame, direction)
        if isinstance(frame, frames.InputAudioRawFrame):
            self.ear.hear(now(), frame.audio)
            self.ears[getattr(frame, "user_id", None)].hear(now(), frame.audio)
        await self.push_frame(frame, direction)


def turn(at, seconds):
    spoken = frames.TTSAudioRawFrame(words(seconds), 24000, 1)
    return [(at, frames.TTSStartedFrame()), (at, spoken), (at, frames.TTSStoppedFrame())]


async def run_pipeline(stages, script, end, rate_in, rate_out):
    """Queue or call each of the script's steps at its time, and cancel at `end`, unless that is None."""
    params = PipelineParams(audio_in_sample_rate=rate_in, audio_out_sample_rate=rate_out)
    worker, runner = PipelineWorker(Pipeline(stages), params=params), WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    running = asyncio.create_task(runner.run())
    for time, step in script:
        await until(time)
        if callable(step):
            step()
        else:
            await worker.queue_frame(step)
    if end is not None:
        await until(end)
        await worker.cancel()
    await running
