"""Reads speech.wav to each caller, and prints when it hears them talk: python livekit_agent.py dev"""

from livekit.agents import Agent, AgentServer, AgentSession, JobContext, cli, inference
from livekit.agents.utils.audio import audio_frames_from_file
from livekit.agents.voice.room_io import AudioInputOptions, RoomOptions

from echocancel.agents.livekit import EchoProcessor

server = AgentServer()  # reads LIVEKIT_URL, LIVEKIT_API_KEY and LIVEKIT_API_SECRET


@server.rtc_session()
async def call(job: JobContext):
    turns = {"turn_detection": "vad", "interruption": {"mode": "vad"}}  # these need no service
    session = AgentSession(vad=inference.VAD(model="silero"), turn_handling=turns)
    session.on("user_state_changed", lambda event: print("The caller is", event.new_state))

    echo = EchoProcessor()
    options = RoomOptions(audio_input=AudioInputOptions(noise_cancellation=echo))
    await session.start(Agent(instructions=""), room=job.room, room_options=options)
    session.output.audio = echo.playback_tap(session.output.audio)

    await session.say("A recording.", audio=audio_frames_from_file("speech.wav"))  # needs no speech service


if __name__ == "__main__":
    cli.run_app(server)
