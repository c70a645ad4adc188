"""Against real servers, and against transcripts of bytes worked out from the specification."""

import asyncio
import errno
import shutil
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends import Store
from backends.devices.image import ImageBackend
from backends.devices.mirror import MirrorBackend
from backends.devices.nbd import NbdBackend
from backends.devices.nbd_connection import NbdConnection
from backends.errors import DeviceError, NotAStore, StoreFull, StoreLocked
from backends.maintenance.backup import init
from tests.backends.devices.conftest import SIZE
from tests.backends.faults.workload import contents, put
from tests.conftest import store_options

h = bytes.fromhex
GREETING = b"NBDMAGICIHAVEOPT" + h("0003")
GO = h("00000001") + b"IHAVEOPT" + h("00000007 00000009 00000001") + b"x" + h("0001 0003")
ANSWER = h("0003e889045565a9 00000007")
ACK = ANSWER + h("00000001 00000000")
READ = h("25609513 0000 0000 0000000000000000 0000000000001000 00001000")


def export(flags):
    return GREETING + ANSWER + h(f"00000003 0000000c 0000 0000000000100000 {flags}") + ACK


@pytest.fixture
def server():
    """`connect(opening)` gives a connection to `server.end`, which the test then plays."""

    class Script:
        end, client = socket.socketpair()
        pool = ThreadPoolExecutor(2)
        device = None

        def connect(self, opening, timeout=30):
            self.end.sendall(opening)
            self.device = NbdConnection(self.client, "x", "the export", timeout)
            return self.device

        def expect(self, data):
            assert self.end.recv(len(data), socket.MSG_WAITALL) == data

    yield (script := Script())
    script.end.close()
    (script.device or script.client).close()
    script.pool.shutdown()


def test_replies_may_come_in_any_order_and_closing_says_goodbye(server):
    device = server.connect(export("0005"))
    server.expect(GO)
    assert device.size == 2**20
    flush = server.pool.submit(device.flush)
    server.expect(h("25609513 0000 0003 0000000000000000 0000000000000000 00000000"))
    read = server.pool.submit(device.read, 8192, 4096)
    server.expect(h("25609513 0000 0000 0000000000000001 0000000000002000 00001000"))
    server.end.sendall(h("67446698 00000000 0000000000000001") + b"d" * 4096)
    assert read.result() == b"d" * 4096 and not flush.done()
    server.end.sendall(h("67446698 00000000 0000000000000000"))
    flush.result()
    device.close()
    server.expect(h("25609513 0000 0002 0000000000000002 0000000000000000 00000000"))


def test_a_server_without_flush_has_every_write_forced(server):
    device = server.connect(export("0009"))
    write = server.pool.submit(device.write, 4096, b"d" * 4096)
    server.expect(GO + h("25609513 0001 0001 0000000000000000 0000000000001000 00001000"))
    server.expect(b"d" * 4096)
    server.end.sendall(h("67446698 00000000 0000000000000000"))
    write.result()
    device.flush()
    device.close()
    server.expect(h("25609513 0000 0002"))


def test_a_server_that_predates_go_is_asked_by_export_name(server):
    unsupported = ANSWER + h("80000001 00000000")
    device = server.connect(GREETING + unsupported + h("0000000000200200 0005") + bytes(124))
    server.expect(GO + b"IHAVEOPT" + h("00000001 00000001") + b"x")
    assert device.size == 2**21


@pytest.mark.parametrize(
    ("opening", "said"),
    [
        (export("0001"), "cannot flush"),
        (export("0007"), "read-only"),
        (GREETING + ANSWER + h("80000005 00000000"), "TLS"),
        (GREETING + ANSWER + h("80000063 00000003") + b"\x1b[m", r"saying '\\x1b\[m'"),
        (GREETING + ANSWER + h("00000003 7fffffff"), "does not speak"),
        (b"NBDMAGIC" + h("0000420281861253") + bytes(136), "newstyle"),
        (b"SSH-2.0-something else\r\n", "does not speak"),
    ],
    ids=range(7),
)
def test_an_export_that_cannot_be_trusted_is_refused(server, opening, said):
    with pytest.raises(OSError, match=said):
        server.connect(opening)


@pytest.mark.parametrize(("code", "meant"), [(5, errno.EIO), (28, errno.ENOSPC), (7, errno.EINVAL)])
def test_an_error_reply_has_no_data_and_the_connection_goes_on(server, code, meant):
    device = server.connect(export("0005"))
    read = server.pool.submit(device.read, 4096, 4096)
    server.expect(GO + READ)
    server.end.sendall(h(f"67446698 {code:08x} 0000000000000000"))
    assert read.exception().errno == meant
    flush = server.pool.submit(device.flush)
    server.expect(h("25609513 0000 0003 0000000000000001") + bytes(12))
    server.end.sendall(h("67446698 00000000 0000000000000001"))
    flush.result()


@pytest.mark.parametrize(
    ("reply", "said"),
    [
        (h("67446698 0000006c 0000000000000000"), "has shut down"),
        (h("67446698 00000000 0000000000000009"), "broke the NBD protocol"),
        (h("668e33ef 00000000 0000000000000000"), "broke the NBD protocol"),
        (h("67446698 00000000 0000000000000000") + b"half", "was lost"),
    ],
    ids=range(4),
)
def test_after_a_shutdown_or_a_bad_reply_nothing_more_is_sent(server, reply, said):
    device = server.connect(export("0005"))
    read = server.pool.submit(device.read, 4096, 4096)
    server.expect(GO + READ)
    server.end.sendall(reply)
    if reply.endswith(b"half"):
        server.end.shutdown(socket.SHUT_WR)
    assert isinstance(read.exception(), OSError)
    with pytest.raises(OSError, match=said):
        device.flush()


def test_a_server_that_stops_answering_is_given_up(server):
    device = server.connect(export("0005"), timeout=0.05)
    for _ in range(2):
        with pytest.raises(OSError, match="did not answer"):
            device.flush()


@given(st.integers(0, 70), st.binary(max_size=40), st.binary(max_size=40))
def test_fuzz_whatever_a_server_says_gives_a_result_or_an_oserror(at, noise, reply):
    opening = export("0005")
    end, client = socket.socketpair()
    with end, suppress(OSError):
        end.sendall(opening[:at] + noise + opening[at + len(noise) :] + reply)
        end.shutdown(socket.SHUT_WR)
        with closing(NbdConnection(client, "x", "the export", 30)) as device:
            assert len(device.read(0, 4096)) == 4096
    assert not any(thread.name == "nbd" for thread in threading.enumerate())


async def open_export(server, **options):
    return await Store.open(store_options(server.backend(**options)))


async def test_an_export_that_is_no_store_is_left_untouched(nbd_server, disk):
    with pytest.raises(NotAStore, match="fsgate init"):
        await open_export(nbd_server("nbdkit", "file", disk))
    assert disk.read_bytes() == bytes(SIZE)


async def test_real_servers_refusals_are_sentences(nbd_server, disk, tmp_path):
    coarse = ("blocksize-minimum=65536", "blocksize-preferred=65536", "blocksize-maximum=1M")
    for server, said in [
        (nbd_server("nbdkit", "--readonly", "file", disk), "read-only"),
        (nbd_server("nbdkit", "--oldstyle", "file", disk), "newstyle"),
        (nbd_server("nbdkit", "--filter=blocksize-policy", "file", disk, *coarse), "block size"),
        (nbd_server("qemu-nbd", "-f", "raw", disk, export="other"), "no export of that name"),
    ]:
        with pytest.raises(DeviceError, match=said):
            await open_export(server)
    with pytest.raises(DeviceError, match="could not be opened"):
        NbdBackend(uri=f"nbd+unix:///?socket={tmp_path}/absent").open()


async def test_a_server_that_takes_one_client_keeps_the_second_out(nbd_server, disk):
    server = nbd_server("qemu-nbd", "--format=raw", "--persistent", disk)
    await init(server.backend(lease=2))
    async with await open_export(server, lease=2):
        with pytest.raises(DeviceError, match="serving another client"):
            await open_export(server, timeout=0.2)


async def test_a_full_server_is_a_full_store(nbd_server, disk, tmp_path):
    full = tmp_path / "full"
    faults = ("error-pwrite=ENOSPC", "error-pwrite-rate=1", f"error-pwrite-file={full}")
    server = nbd_server("nbdkit", "--filter=error", "file", disk, *faults)
    await init(ImageBackend(path=disk, size=SIZE))
    async with await open_export(server) as store:
        await put(store, "/file", b"old")
        full.touch()
        with pytest.raises(StoreFull):
            await put(store, "/file", b"new")
        full.unlink()
        await put(store, "/other", b"room again")
        assert await contents(store) == {"/file": b"old", "/other": b"room again"}


@pytest.mark.parametrize("command", [("nbdkit", "file"), ("qemu-nbd", "--format=raw")])
async def test_a_lost_connection_stops_writes_and_corrupts_nothing(nbd_server, disk, command):
    await init(ImageBackend(path=disk, size=SIZE))
    server, acknowledged = nbd_server(*command, disk), {}
    async with await open_export(server, lease=2) as store:
        with pytest.raises(DeviceError):
            for n in range(10_000):
                if n == 5:
                    asyncio.get_running_loop().call_soon(server.kill)
                await put(store, f"/{n}", data := bytes([n]) * 20_000)
                acknowledged[f"/{n}"] = data
        assert "connection was lost" in store.read_only
    async with await Store.open(store_options(ImageBackend(path=disk))) as store:
        assert (await contents(store)).items() >= acknowledged.items()
        assert (await store.check()).problems == []


def test_no_new_connection_is_made_while_an_old_write_may_still_land(server):
    device = server.connect(export("0005"), timeout=0.05)
    with pytest.raises(OSError, match="did not answer"):
        device.write(4096, b"d" * 4096)
    with pytest.raises(BlockingIOError, match="earlier write"):
        device.reconnect()
    server.end.sendall(h("67446698 00000000 0000000000000000"))
    while isinstance(refusal := server.pool.submit(device.reconnect).exception(), BlockingIOError):
        pass
    assert "did not answer" in str(refusal)


QEMU = ("qemu-nbd", "--format=raw", "--persistent")


@pytest.mark.parametrize("command", [("nbdkit", "file"), QEMU])
async def test_a_server_that_restarts_is_reconnected(nbd_server, disk, sockets, command):
    await init(ImageBackend(path=disk, size=SIZE))
    server = nbd_server(*command, disk, unix=sockets / "a")
    async with await open_export(server, lease=2) as store:
        await put(store, "/before", b"b" * 200_000)
        server.kill()
        await store.reconnect()
        assert (store.health, store.devices[0].state) == ("unavailable", "lost")
        nbd_server(*command, disk, unix=sockets / "a")
        await store.reconnect()
        await put(store, "/after", b"a")
        assert await contents(store) == {"/before": b"b" * 200_000, "/after": b"a"}
        assert (store.health, (await store.check()).problems) == ("ok", [])


@pytest.mark.parametrize("command", [QEMU, ("nbdkit", "--filter=limit", "file")])
async def test_a_busy_member_is_not_taken_for_absent_when_the_other_has_restarted(
    nbd_server, disk, sockets, command
):
    shutil.copy(disk, other := disk.with_name("other.raw"))
    await init(
        MirrorBackend(devices=[ImageBackend(path=path, size=SIZE) for path in (disk, other)])
    )
    servers = [nbd_server(*command, path, unix=sockets / path.name) for path in (disk, other)]

    def open_mirror(**options):
        members = [server.backend(lease=2, **options) for server in servers]
        return Store.open(store_options(MirrorBackend(devices=members)))

    async with await open_mirror() as store:
        servers[0].kill()
        await put(store, "/file", b"while it was away")
        nbd_server(*command, disk, unix=sockets / disk.name)
        with pytest.raises(StoreLocked, match="in use by another process"):
            await open_mirror(timeout=0.3)
        while store.health != "ok":
            await store.reconnect()
    async with await Store.open(store_options(ImageBackend(path=disk))) as store:
        assert await contents(store) == {"/file": b"while it was away"}


async def test_a_reader_needs_no_writable_export_and_notices_a_writer(nbd_server, disk):
    await init(image := ImageBackend(path=disk, size=SIZE))
    async with await Store.open(store_options(image)) as store:
        await put(store, "/file", b"old" * 50_000)
    server = nbd_server("nbdkit", "--readonly", "file", disk)
    async with await Store.open(store_options(server.backend()), read_only=True) as reading:
        assert (await reading.check()).problems == []
        async with await Store.open(store_options(image)) as store:
            for n in range(5):
                await put(store, "/file", bytes([n]) * 150_000)
        for look in (reading.check(), contents(reading)):
            with pytest.raises(StoreLocked, match="Another process has changed"):
                await look


def test_a_discard_is_a_trim_if_the_server_takes_those(server):
    device = server.connect(export("0025"))
    discard = server.pool.submit(device.discard, 8192, 65536)
    server.expect(GO + h("25609513 0000 0004 0000000000000000 0000000000002000 00010000"))
    server.end.sendall(h("67446698 00000000 0000000000000000"))
    assert discard.result()


def test_no_trim_is_longer_than_the_servers_largest_payload(server):
    sizes = ANSWER + h("00000003 0000000e 0003 00000001 00001000 00008000")
    device = server.connect(export("0025").removesuffix(ACK) + sizes + ACK)
    discard = server.pool.submit(device.discard, 8192, 0x9000)
    server.expect(GO + h("25609513 0000 0004 0000000000000000 0000000000002000 00008000"))
    server.end.sendall(h("67446698 00000000 0000000000000000"))
    server.expect(h("25609513 0000 0004 0000000000000001 000000000000a000 00001000"))
    server.end.sendall(h("67446698 00000000 0000000000000001"))
    assert discard.result()


def test_a_server_that_takes_no_trim_is_sent_none(server):
    device = server.connect(export("0005"))
    assert not device.discard(8192, 65536)
    device.close()
    server.expect(GO + h("25609513 0000 0002"))


@pytest.mark.parametrize("command", [("nbdkit", "file"), (*QEMU, "--discard=unmap")])
async def test_trimming_makes_holes_in_a_real_servers_file(nbd_server, disk, command):
    await init(ImageBackend(path=disk, size=SIZE))
    async with await open_export(nbd_server(*command, disk), lease=2) as store:
        await put(store, "/kept", kept := b"k" * 100_000)
        await put(store, "/large", b"x" * (SIZE // 2))
        await store.administrator().remove("/large")
        before = disk.stat().st_blocks * 512
        await store.trim()
        assert disk.stat().st_blocks * 512 < before // 10
        assert (await contents(store), (await store.check()).problems) == ({"/kept": kept}, [])
