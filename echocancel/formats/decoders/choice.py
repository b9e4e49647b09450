"""Which decoder an input is for, and why there is none.

libsndfile gets whatever it can read to the end, and PyAV the rest.
"""

import re
import tempfile
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cached_property, partial
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import soundfile as sf

from echocancel.formats.commands import INSTALL_MEDIA, conversion
from echocancel.formats.decoders import media, mp3, ogg, piped_wav, sndfile
from echocancel.formats.headers import (
    HEAD_BYTES,
    UNSIGNED_SUFFIXES,
    chunks,
    foreign_kind,
    is_native,
    joined_starts,
    promised_bytes,
    reading_at,
)
from echocancel.formats.pipes import Tap
from echocancel.formats.raw import HEADERLESS_SUFFIXES, RAW_EXAMPLE, RawFormat
from echocancel.formats.recording import Gap, Pieces, Recording, TrackChoice, channels_in_words, unreadable
from echocancel.formats.wav import plain_wav

_TEXT_BYTES = 512  # this many printable characters in a row are no audio
_COPY_BYTES = 1 << 20
_NO_HEADER = f"it has no known audio header; if it is headerless, describe it as in {RAW_EXAMPLE}"
_FRAME_SYNC = rb"\xff[\xe2-\xe7\xf0-\xfd]|\x0b\x77|G[@-_]"  # MP3 and AAC, AC-3, and a transport stream


@dataclass
class Chooser:
    """Describes the input that the user calls `path`. What it must keep, it keeps on `stack`."""

    path: Path
    raw: RawFormat | None
    track: TrackChoice
    stack: ExitStack

    def describe_file(self, file: Path) -> Recording:
        with reading_at(file) as read_at:
            head, promised = read_at(0, _TEXT_BYTES), promised_bytes(read_at)
        if not head:
            raise unreadable(self.path, "the file is empty")
        if self.raw and _is_headerless(self.path, head):
            return self._only_track(sndfile.describe_headerless(self.path, file, self.raw))
        if not _has_signature(head) and self.path.suffix.lower() in HEADERLESS_SUFFIXES:
            raise unreadable(self.path, _NO_HEADER)  # samples can pass for MP3 by chance
        links = ogg.links(file) if head.startswith(ogg.SIGNATURE) else []
        starts = [link.start for link in links] or joined_starts(file)
        if len(starts) > 1:
            return self._describe_joined(file, [*starts, file.stat().st_size])
        if links and links[0].tracks and not links[0].is_native:
            why = "it is an Ogg file with several tracks or a rare codec"
            return _ending(self._describe_media(file, head, why), early=links[0].breaks_off)
        if kind := foreign_kind(head):
            return self._describe_media(file, head, f"it is {kind}")
        if _is_text(head) and self.path.suffix.lower() == ".mp3":  # that decoder complains aloud
            raise unreadable(self.path, _why_unknown(head))
        found = self._describe_native(file, head, links[0] if links else None)
        return _ending(found, early=file.stat().st_size < promised)

    def describe_pipe(self, tap: Tap) -> Recording:
        if not (head := tap.peek(0, HEAD_BYTES)):
            raise unreadable(self.path, "it is empty")
        if (raw := self.raw) and _is_headerless(self.path, head):
            channels, decode = tuple(range(raw.channels)), partial(raw.pieces, tap.read)
            return self._only_track(
                Recording(self.path, raw.rate, channels, None, "RAW", raw.subtype, decode, True)
            )
        if found := plain_wav(tap.peek):
            return self._only_track(piped_wav.describe(self.path, tap, found[0]))
        if not _is_encoded(self.path, head):
            raise unreadable(self.path, _why_unknown(tap.peek(0, _TEXT_BYTES)))
        return self._describe_media(tap, head, f"it is {foreign_kind(head)}")

    def scratch(self) -> Path:
        return Path(self._folder, uuid.uuid4().hex)

    @cached_property
    def _folder(self) -> str:
        return self.stack.enter_context(tempfile.TemporaryDirectory(prefix="echocancel-"))

    def _describe_native(self, file: Path, head: bytes, link: ogg.Link | None) -> Recording:
        if rare := sndfile.describe_rare_wav(self.path, file):
            return self._only_track(rare)
        try:
            recording = sndfile.describe(self.path, file)
        except sf.LibsndfileError as error:
            problem = f"its encoding is unsupported or it is damaged ({sndfile.complaint(error)})"
            if link:
                return _ending(self._describe_media(file, head, problem), early=link.breaks_off)
            kind = UNSIGNED_SUFFIXES.get(self.path.suffix.lower())
            if not kind and not _is_encoded(self.path, head):  # FFmpeg can take bare samples for anything
                raise unreadable(self.path, _why_unknown(head)) from None
            return self._describe_media(file, head, f"it is {kind}" if kind else problem)
        whole: Recording | None = recording
        if link and not link.is_whole:
            whole = replace(recording, decode=partial(ogg.in_step, recording, file, link, self.scratch))
        elif recording.subtype.startswith("MPEG"):
            whole = mp3.made_whole(recording, file, self.scratch)
        elif recording.format == "FLAC":
            whole = None if sndfile.stops_early(file) else recording
        else:
            whole = sndfile.despite_header(recording, file, self.scratch)
        if whole is None:
            return self._describe_media(file, head, "it is damaged, or longer than its header says")
        return self._only_track(whole)

    def _describe_media(self, file: Path | Tap, head: bytes, why: str) -> Recording:
        """`why` says what keeps it from libsndfile."""
        if not _has_pyav():
            fixes = f"install the media extra ({INSTALL_MEDIA}), or convert it with: {conversion(self.path)}"
            raise unreadable(self.path, f"{why}; {fixes}")
        try:
            return media.describe(self.path, file, self.track, self.stack)
        except media.NotMedia as error:
            damaged = f"it is damaged, unfinished or unsupported ({error}); try: {conversion(self.path)}"
            raise unreadable(self.path, damaged if _has_signature(head) else _why_unknown(head)) from None

    def _describe_joined(self, file: Path, edges: list[int]) -> Recording:
        """Files joined end to end, between those `edges`. Each in turn is copied out, and read as it is."""

        def describe_part(start: int, end: int, stack: ExitStack) -> Recording:
            chooser = replace(self, raw=None, stack=stack)
            with reading_at(file) as read_at, (part := chooser.scratch()).open("wb") as copy:
                copy.writelines(
                    read_at(at, min(_COPY_BYTES, end - at)) for at in range(start, end, _COPY_BYTES)
                )
            return chooser.describe_file(part)

        def decode() -> Pieces:
            yield from first.decode()
            for start, end in pairwise(edges[1:]):
                with ExitStack() as stack:
                    try:
                        part = describe_part(start, end, stack)
                    except ValueError:
                        yield Gap()
                    else:
                        yield from part.decode()

        first = describe_part(edges[0], edges[1], self.stack)
        return replace(first, declared_frames=None, decode=decode)

    def _only_track(self, recording: Recording) -> Recording:
        self.track.among([f"{recording.rate} Hz, {channels_in_words(len(recording.channels))}"], self.path)
        return recording


def must_be_saved(path: Path, tap: Tap, raw: RawFormat | None) -> bool:
    """Whether a pipe holds what can be read only from a file."""
    head = tap.peek(0, HEAD_BYTES)
    if (raw and _is_headerless(path, head)) or not _is_encoded(path, head) or plain_wav(tap.peek):
        return False
    if not _has_pyav():
        return not foreign_kind(head)
    if head.startswith((b"FORM", b"riff")):  # FFmpeg cannot stream an AIFF or a W64 that gives no length
        return not promised_bytes(tap.peek) or not any(head[4:8])
    # An MP4's index may follow its audio, and so may the table of packets in a CAF.
    names = (chunk.name for chunk in chunks(tap.peek) if chunk.name in (b"moov", b"mdat"))
    return head.startswith(b"caff") or (head[4:8] == b"ftyp" and next(names, None) != b"moov")


def _ending(recording: Recording, *, early: bool) -> Recording:
    def then_gap() -> Pieces:
        yield from recording.decode()
        yield Gap()

    return replace(recording, decode=then_gap) if early else recording


def _has_pyav() -> bool:
    return find_spec("av") is not None


def _has_signature(head: bytes) -> bool:
    return is_native(head) or foreign_kind(head) is not None


def _is_headerless(path: Path, head: bytes) -> bool:
    return not _has_signature(head) and path.suffix.lower() not in (".mp3", *UNSIGNED_SUFFIXES)


def _is_encoded(path: Path, head: bytes) -> bool:
    framed = re.match(_FRAME_SYNC, head) and path.suffix.lower() not in HEADERLESS_SUFFIXES
    return _has_signature(head) or bool(framed)


def _is_text(head: bytes) -> bool:
    return bool(re.fullmatch(rb"[\t\n\r -~]+", head))


def _why_unknown(head: bytes) -> str:
    return "it holds text, not audio" if _is_text(head) else _NO_HEADER
