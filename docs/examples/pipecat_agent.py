"""Reads speech.wav to each caller, and logs when it hears them talk: uvicorn pipecat_agent:app"""

import soundfile
from fastapi import FastAPI, WebSocket
from pipecat.audio.vad.silero import SileroVADAnalyzer
from pipecat.frames.frames import TTSAudioRawFrame
from pipecat.pipeline.pipeline import Pipeline
from pipecat.pipeline.worker import PipelineWorker
from pipecat.processors.audio.vad_processor import VADProcessor
from pipecat.serializers.protobuf import ProtobufFrameSerializer
from pipecat.transports.websocket.fastapi import FastAPIWebsocketParams, FastAPIWebsocketTransport
from pipecat.workers.runner import WorkerRunner

from echocancel.agents.pipecat import EchoFilter

app = FastAPI()
speech, rate = soundfile.read("speech.wav", dtype="int16")  # mono, in place of a speech service


@app.websocket("/")
async def call(socket: WebSocket):
    await socket.accept()
    echo = EchoFilter()
    audio = {"audio_in_enabled": True, "audio_out_enabled": True, "serializer": ProtobufFrameSerializer()}
    transport = FastAPIWebsocketTransport(socket, FastAPIWebsocketParams(audio_in_filter=echo, **audio))
    vad = VADProcessor(vad_analyzer=SileroVADAnalyzer())
    worker = PipelineWorker(Pipeline([transport.input(), vad, transport.output(), echo.playback_tap()]))

    @transport.event_handler("on_client_disconnected")
    async def hang_up(*_):
        await worker.cancel()

    await worker.queue_frame(TTSAudioRawFrame(speech.tobytes(), rate, 1))
    runner = WorkerRunner(handle_sigint=False)
    await runner.add_workers(worker)
    await runner.run()
