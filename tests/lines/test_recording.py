"""What is recorded, and what is marked as missing. These read the files themselves."""

import io
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.errors import Failure
from gateway.store.recording_format import HEADING, EntryKind, Segment, decode, encode, folder_of, segments_in
from tests.support.gateways import QUICK
from tests.support.peers import DO
from tests.support.tools import eventually, need, privileged, run

ALWAYS = QUICK + 'exclusive = true\nrecord.when = "always"\n'


def entries(gateway, port="vax"):
    folder, found = folder_of(gateway.state, port), []
    for segment in segments_in(folder) if folder.exists() else []:
        with segment.path.open("rb") as file:
            found += decode(file, segment, is_growing=True)
    return found


def output(gateway):
    return b"".join(entry.data for entry in entries(gateway) if entry.kind == EntryKind.OUTPUT)


def marks(gateway, *kinds):
    return [each.data.decode() for each in entries(gateway) if each.kind in (kinds or range(1, 5))]


def test_nothing_is_recorded_by_default(launch):
    gateway = launch()
    gateway.session()[1].send(b"text")
    assert gateway.stop(signal.SIGINT) == 0 and not (gateway.state / "recordings").exists()


def test_a_session_has_its_output_and_marks_and_no_key(launch):
    gateway = launch(QUICK + 'record.when = "sessions"')
    client, server = gateway.session()
    server.send(b"Password: \xff\xff\xff\xf1\r\n$ ")
    client.until(b"$ ")
    client.send(b"sesame" + DO)
    server.expect(b"sesame")
    server.expect(b"\x03")
    server.send(b"\r\nlogin: ")
    session = gateway.logout()["session"]
    eventually(lambda: marks(gateway, EntryKind.END))
    assert output(gateway).startswith(b">Password: \xff\r\n$ ")
    assert {entry.session for entry in entries(gateway)} == {session}
    assert "attached" in marks(gateway)[0] and "confirmed" in marks(gateway)[-2]
    for path in (gateway.state / "recordings").rglob("*"):
        assert not path.stat().st_mode & 0o077 and (path.is_dir() or b"sesame" not in path.read_bytes())


def test_a_caller_never_sees_what_was_printed_before(launch, host):
    gateway, server = launch(ALWAYS), host.accept()
    for round in range(3):
        server.send(b"secret\r\n")
        client = gateway.call()
        eventually(lambda round=round: len(gateway.audit("connect")) > round)
        server.send(b"shared\r\n")
        assert client.until(b"shared\r\n") == b"shared\r\n"
        client.close()
        eventually(lambda round=round: len(gateway.audit("close")) > round)
    eventually(lambda: output(gateway) == b"secret\r\nshared\r\n" * 3)
    assert not host.was_called() and not marks(gateway, EntryKind.GAP)


def test_no_byte_is_lost_or_repeated_through_a_reload_an_upgrade_and_a_stop(launch, host, stack):
    gateway, server, sent, is_done = launch(ALWAYS), host.accept(), [], []

    def print_rows():
        while not is_done:
            sent.append(b"row %d\r\n" % len(sent))
            server.send(sent[-1])
            time.sleep(0.005)

    with ThreadPoolExecutor() as pool:
        pool.submit(print_rows)
        results = [gateway.admin(command).returncode for command in ("reload", "upgrade", "reload")]
        is_done.append(True)
    assert results == [0, 0, 0] and gateway.stop() == 0
    assert output(gateway) == b"".join(sent) and len(marks(gateway, EntryKind.GAP, EntryKind.CRASH)) == 1
    gateway.start()
    eventually(lambda: "connected" in marks(gateway)[-1])
    assert not marks(gateway, EntryKind.CRASH)


def test_an_outage_and_a_crash_are_marked(launch, host):
    gateway, server = launch(ALWAYS), host.accept()
    server.send(b"one")
    server.close()
    host.accept().send(b"two")
    eventually(lambda: output(gateway) == b"onetwo")
    gateway.stop(signal.SIGKILL)
    gateway.start()
    host.accept().send(b"three")
    eventually(lambda: output(gateway) == b"onetwothree")
    kinds = [entry.kind for entry in entries(gateway) if entry.kind != EntryKind.MARK]
    assert kinds == [EntryKind.OUTPUT, EntryKind.GAP, EntryKind.OUTPUT, EntryKind.CRASH, EntryKind.OUTPUT]


def test_a_flood_is_recorded_whole_and_only_its_end_is_kept(launch, host):
    gateway, server = launch(ALWAYS + 'record.max_size = "200 KiB"'), host.accept()
    sent = b"".join(b"%09d\n" % number for number in range(300_000))
    server.send(sent)
    server.close()
    host.accept()  # so it has read to the end
    assert gateway.stop() == 0 and sent.endswith(output(gateway)) and len(output(gateway)) > 120 << 10
    assert sum(path.stat().st_size for path in gateway.state.glob("recordings/*/*")) <= 200 << 10


def test_old_recordings_go_also_after_their_port_has(launch, host):
    gateway = launch(ALWAYS)
    host.accept().send(b"old")
    eventually(lambda: output(gateway))
    gateway.stop()
    (segment,) = segments_in(folder_of(gateway.state, "vax"))
    gateway.path.write_text(gateway.path.read_text().replace("hosts.vax", "hosts.pdp"))
    for days, is_kept in ((29, True), (31, False)):
        os.utime(segment.path, (0, time.time() - days * 86400))
        gateway.start()
        host.accept().send(b"new %d" % days)
        eventually(lambda days=days: any(each.data == b"new %d" % days for each in entries(gateway, "pdp")))
        assert gateway.stop() == 0 and segment.path.exists() == is_kept


def test_recording_stops_before_the_disk_is_full_and_marks_the_gap(launch, host, tmp_path, stack):
    (state := tmp_path / "state").mkdir()
    privileged("mount", "-t", "tmpfs", "-o", "size=1536k", "tmpfs", state)
    stack.callback(run, need("umount"), "--lazy", state)
    (state / "filler").write_bytes(bytes(1 << 20))
    gateway, server = launch(ALWAYS), host.accept()
    server.send(b"x" * (1 << 20))
    eventually(lambda: gateway.metric("recording_errors_total"))
    client = gateway.call()
    client.send(b"y")
    server.expect(b"y")
    time.sleep(1)
    (state / "filler").unlink()
    eventually(lambda: not gateway.metric("recordings_failing"))
    server.send(b"again")
    eventually(lambda: output(gateway).endswith(b"again"))
    assert len(marks(gateway, EntryKind.GAP)) == 2 and not gateway.metric("journal_errors_total")


# The format


SEGMENT = Segment(1500, 0x12345678, "file")


def read(data, **options):
    return list(decode(io.BytesIO(data), SEGMENT, **options))


def test_format_1_is_as_it_was_released():
    stored = HEADING + bytes.fromhex("f51e 97d28c51 3ff8000000000000 00 03 0002") + b"a-1hi"
    assert read(stored) == [(1.5, 0, "a-1", b"hi")]
    assert stored == b"telnet-gateway recording 1\n" + encode(
        1.5, EntryKind.OUTPUT, b"a-1", b"hi", SEGMENT.salt
    )
    with pytest.raises(Failure, match="newer"):
        read(b"telnet-gateway recording 2\nother")


@given(st.lists(st.binary(min_size=1, max_size=40), min_size=1, max_size=9), st.data())
def test_damage_loses_only_its_own_entry(rows, data):
    forged = encode(9, EntryKind.MARK, b"", b"forged", 0)
    stored = bytearray(HEADING + b"".join(encode(1, 0, b"", row + forged, SEGMENT.salt) for row in rows))
    stored[data.draw(st.integers(0, len(stored) - 1))] ^= data.draw(st.integers(1, 255))
    kinds = [entry.kind for entry in read(stored)]
    assert (
        kinds.count(EntryKind.DAMAGE) == 1
        and len(rows) - 1 <= kinds.count(EntryKind.OUTPUT) == len(kinds) - 1
    )


def test_an_unfinished_entry_is_damage_unless_the_file_is_growing():
    stored = HEADING + encode(1, 0, b"", b"whole", SEGMENT.salt) * 2
    assert [entry.kind for entry in read(stored[:-1])] == [EntryKind.OUTPUT, EntryKind.DAMAGE]
    assert [entry.kind for entry in read(stored[:-1], is_growing=True)] == [EntryKind.OUTPUT]
