import io
import os

from echocancel.live.messages import Sender, receive


def test_messages_arrive_whole_and_in_order_though_nobody_reads_at_first():
    incoming, outgoing = os.pipe()
    sender, big = Sender(io.FileIO(outgoing, "w")), bytes(range(256)) * 10_000
    for number in range(3):
        sender.send("play", big, number=number)
    messages = receive(io.FileIO(incoming))
    assert [next(messages) for _ in range(3)] == [("play", {"number": number}, big) for number in range(3)]
    sender.close()
    assert list(messages) == []


def test_a_message_cut_short_by_its_writers_death_is_dropped(tmp_path):
    path = tmp_path / "pipe"
    sender = Sender(io.FileIO(path, "w"))
    sender.send("first")
    sender.send("second", b"samples")
    sender.flush()
    sender.close()
    os.truncate(path, path.stat().st_size - 1)
    assert [message.kind for message in receive(io.FileIO(path))] == ["first"]
