"""The one decoder: FFmpeg through PyAV, which is imported when a file is first opened.

FFmpeg passes over damage in silence, and the two ends must stay in step. So `timestamps` finds the audio
that is missing within a track, and `sizes` that which is missing or left unread at its end.

May import: formats
"""
