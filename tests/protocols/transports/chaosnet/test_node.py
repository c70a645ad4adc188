"""The protocol, with no sockets and a clock that the test turns."""

import math
import random
import struct
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.transports.chaosnet import node as nodes
from protocols.transports.chaosnet import peers
from protocols.transports.chaosnet.connection import WINDOW, State
from protocols.transports.chaosnet.node import ADDRESS_REQUEST, Node
from protocols.transports.chaosnet.options import ChaosnetOptions, UdpAddress
from protocols.transports.chaosnet.packets import End, Opcode, Packet, decode, encode
from tests.protocols.transports.chaosnet.rig import Mischief

US, ITS, CADR = 0o177001, 0o177002, 0o177003
EMULATOR, ELSEWHERE = UdpAddress("127.0.0.1", 44042), UdpAddress("192.0.2.7", 42042)
CFTP = End(ITS, 0x881D)

# What ITS's CFTP sent, to a server whose index was 0101.
RFC = "0101000001000004fe010000fe02881d000100004946454cfe01fe02f040"
STS = "0101000007000004fe010101fe02881ddd97000100010005fe01fe029a34"
LOGIN = (
    "0101000080000016fe010101fe02881d00020001315420204f4c4947204e6c616369206572776e6f2067"
    "fe01fe0202ea"
)


def options_of(**given):
    options = ChaosnetOptions(**({"address": "177001", "pace": 0} | given))
    return options, {name: peer.udp for name, peer in options.peers.items()}


class Bench:
    """One node, whose FILE contact keeps the connections that it is given."""

    def __init__(self, **given):
        self.now, self.calls = 0.0, []
        self.contacts = {"FILE": lambda *call: self.calls.append(call)}
        self.node = Node(*options_of(**given), self.now, self.contacts, first_slot=0x101)

    def hears(self, packet, origin=EMULATOR):
        """Give it a packet, or a datagram's digits, and return what it sends at once."""
        datagram = bytes.fromhex(packet) if isinstance(packet, str) else encode(packet, ITS)
        self.node.receive(datagram, origin, self.now)
        return self.sends()

    def sends(self):
        self.datagrams = self.node.datagrams_due(self.now)
        return [decode(datagram) for datagram, _ in self.datagrams]

    def waits(self, seconds):
        """What it sends in this time, each packet with its moment."""
        end, sent = self.now + seconds, []
        while (deadline := self.node.deadline) <= end:
            self.now = max(self.now, deadline)
            sent += [(round(self.now, 3), packet) for packet in self.sends()]
        self.now = end
        return sent

    def opened(self):
        self.hears(RFC)
        self.hears(STS)
        return self.calls[-1][0]

    def from_cftp(self, opcode, data=b"", number=0, acknowledged=1):
        return self.hears(Packet(opcode, End(US, 0x101), CFTP, data, number, acknowledged))

    def status(self, receipt, acknowledged, window=5):
        return self.from_cftp(Opcode.STS, struct.pack("<HH", receipt, window), 0, acknowledged)


@pytest.fixture
def bench():
    return Bench()


def ask(contact, source=CFTP, to=US):
    return Packet(Opcode.RFC, End(to), source, contact, 1)


def opcodes(packets):
    return [packet.opcode for packet in packets]


def test_cftp_opens_a_connection_and_sends_a_command(bench):
    bench.hears(RFC)
    opn = "01010000 02000004 fe02881d fe010101 00010001 0001000d fe02fe01 7cc3"
    assert bench.datagrams == [(bytes.fromhex(opn), EMULATOR)]
    assert (bench.hears(RFC), bench.calls) == ([], [])
    assert bench.hears(STS) == bench.hears(LOGIN) == []
    [(connection, arguments)] = bench.calls
    assert (connection.take().data, arguments) == (b"T1  LOGIN alice wrong ", "")
    connection.send(Opcode.DATA, b"T1  ERROR")
    bench.sends()
    reply = "01010000 80000009 fe02881d fe010101 00020002 3154202052454f520052 fe02fe01 0b6c"
    assert bench.datagrams == [(bytes.fromhex(reply), EMULATOR)]


def test_a_command_opens_the_connection_if_the_sts_was_lost(bench):
    bench.hears(ask(b"file 1"))
    bench.hears(LOGIN)
    [(connection, arguments)] = bench.calls
    assert (connection.next_opcode, arguments) == (Opcode.DATA, "1")


def test_its_answers_our_call(bench):
    bench.hears(ask(b"STATUS"))
    bench.node.call(ITS, b"spare", 0).end("")
    connection = bench.node.call(ITS, b"O3", 0)
    assert Packet(Opcode.RFC, End(ITS), End(US, 0x102), b"O3", 1) in bench.sends()
    opn = "0101000002000004fe010102fe02881c0001000100010005fe01fe027ccb"
    sts = Packet(Opcode.STS, End(ITS, 0x881C), End(US, 0x102), b"\1\0\15\0", 2, 1)
    assert bench.hears(opn) == bench.hears(opn) == [sts]
    assert connection.state is State.OPEN


def test_the_window_holds_back_until_the_peer_has_read(bench):
    connection = bench.opened()
    for number in range(9):
        connection.send(Opcode.DATA, b"%d" % number)
    assert [packet.number for packet in bench.sends()] == [2, 3, 4, 5, 6]
    assert bench.status(receipt=6, acknowledged=1) == []
    assert [(when, p.opcode) for when, p in bench.waits(9)] == [
        (when, Opcode.SNS) for when in (0.5, 1.5, 3.5, 7.5)
    ]
    assert bench.status(receipt=6, acknowledged=40) == []  # It cannot have read what never went.
    assert [packet.data for packet in bench.status(receipt=6, acknowledged=3)] == [b"5", b"6"]


def test_only_what_has_no_receipt_is_sent_again(bench):
    connection = bench.opened()
    for _ in range(3):
        connection.send(Opcode.DATA, b"x")
    bench.sends()
    assert bench.status(receipt=2, acknowledged=1) == []
    assert [(when, p.number) for when, p in bench.waits(0.7)] == [(0.5, 3), (0.5, 4)]
    assert [packet.number for packet in bench.status(receipt=3, acknowledged=3)] == [4]
    assert bench.node.peers.known[ITS].retransmissions == bench.node.counts.retransmitted == 3
    bench.status(receipt=4, acknowledged=4)
    assert (bench.waits(50), connection.acknowledged) == ([], True)


def test_packets_are_put_in_order_once_each_and_no_further_than_the_window(bench):
    connection = bench.opened()
    for number in [4, 3, 3, 2, 2, *range(5, 100)]:
        answer = bench.from_cftp(Opcode.DATA, b"%d" % number, number)
    assert answer[0].data == struct.pack("<HH", 1 + WINDOW, WINDOW)
    assert answer[0].acknowledged == 1
    taken = [int(connection.take().data) for _ in range(WINDOW)]
    assert (taken, connection.next_opcode) == (list(range(2, 2 + WINDOW)), None)
    assert [packet.acknowledged for packet in bench.sends()] == [1 + WINDOW]


def test_a_receipt_goes_before_the_peer_would_repeat_and_an_eof_is_acknowledged_at_once(bench):
    connection = bench.opened()
    bench.hears(LOGIN)
    assert [(when, p.data) for when, p in bench.waits(0.4)] == [(0.05, b"\2\0\15\0")]
    bench.from_cftp(Opcode.EOF, b"stale", 3)
    connection.take(), connection.take()
    assert [(p.opcode, p.acknowledged) for p in bench.sends()] == [(Opcode.STS, 3)]


def test_a_peer_that_vanishes_is_probed_and_given_up(bench):
    connection = bench.opened()
    sent = bench.waits(1000)
    assert [(when, p.opcode) for when, p in (sent[0], sent[1], sent[-1])] == [
        (60, Opcode.SNS),
        (65, Opcode.SNS),
        (180, Opcode.CLS),
    ]
    assert (connection.state, bench.node.deadline) == (State.CLOSED, math.inf)


def test_a_peer_that_answers_probes_may_idle_for_ever(bench):
    connection = bench.opened()
    for _ in range(10):
        assert [packet.opcode for _, packet in bench.waits(61)] == [Opcode.SNS]
        bench.status(1, 1)
    assert connection.state is State.OPEN


def test_a_cls_is_not_answered_and_what_came_before_it_can_be_read(bench):
    connection = bench.opened()
    bench.hears(LOGIN)
    assert bench.from_cftp(Opcode.CLS, b"Channel closed\x1b") == []
    assert (connection.reason, connection.next_opcode) == ("Channel closed\\x1b", Opcode.DATA)
    assert bench.from_cftp(Opcode.CLS) == bench.from_cftp(Opcode.LOS) == []
    assert opcodes(bench.from_cftp(Opcode.SNS)) == [Opcode.LOS]


def test_another_index_cannot_close_a_connection(bench):
    connection = bench.opened()
    bench.hears(Packet(Opcode.CLS, End(US, 0x101), End(ITS, 7)))
    assert connection.state is State.OPEN


SECOND_OPN = "01010000 02000004 fe02881d fe010102 00010001 0001000d fe02fe01 7cc2"
SECOND_STS = "01010000 07000004 fe010102 fe02881d dd970001 00010005 fe01fe02 9a33"


def test_a_host_that_restarts_connects_from_its_old_index_at_the_first_try(bench):
    old = bench.opened()
    bench.hears(LOGIN)
    bench.hears(RFC)
    assert bench.datagrams == [(bytes.fromhex(SECOND_OPN), EMULATOR)]
    assert (bench.hears(RFC), old.state) == ([], State.OPEN)
    assert bench.hears(SECOND_STS) == bench.waits(30) == []
    [_, (new, _)] = bench.calls
    assert (old.state, old.reason) == (State.CLOSED, "The host has restarted")
    assert (new.state, new.next_opcode) == (State.OPEN, None)


def test_a_host_that_restarts_is_told_the_time_at_its_old_index(bench):
    bench.opened()
    assert opcodes(bench.hears(ask(b"TIME"))) == [Opcode.ANS]


@pytest.mark.parametrize(
    "answer",
    [
        Packet(Opcode.LOS, End(US, 0x102), CFTP, b"Connection does not exist at this end"),
        None,
        STS,
    ],
    ids=["as ITS and a Lisp machine", "ignored, as by Unix", "taken for the first OPN"],
)
def test_a_duplicate_rfc_does_not_break_a_live_connection(bench, answer):
    """Unix and a Lisp machine would obey a CLS from any index, so none may be sent."""
    connection = bench.opened()
    sent = bench.hears(RFC) + (bench.hears(answer) if answer else [])
    sent += [packet for _, packet in bench.waits(50)]
    assert {(packet.opcode, packet.source.slot) for packet in sent} == {(Opcode.OPN, 0x102)}
    bench.hears(LOGIN)
    assert connection.take().data == b"T1  LOGIN alice wrong "
    assert (len(bench.calls), bench.node.peers.known[ITS].connections) == (1, {connection})


def test_a_duplicate_rfc_is_never_refused(bench, monkeypatch):
    connection = bench.opened()
    monkeypatch.setattr(nodes, "MAX_PER_PEER", 1)
    assert bench.hears(RFC) == []
    del bench.contacts["FILE"]  # As a data connection's contact goes, once it has been called.
    assert (bench.hears(RFC), connection.state) == ([], State.OPEN)


def test_packets_to_one_peer_keep_their_distance_and_connections_take_turns():
    bench = Bench(pace="3ms")
    connection = bench.opened()
    bench.waits(1)
    for _ in range(4):
        connection.send(Opcode.DATA, b"x")
    sent = [(1, p) for p in bench.hears(ask(b"TIME", End(ITS, 9)))] + bench.waits(0.1)
    assert [when for when, _ in sent] == [1, 1.003, 1.006, 1.009, 1.012]
    assert sent[1][1].opcode == Opcode.ANS


def test_status_time_and_uptime(monkeypatch):
    monkeypatch.setattr(nodes, "unix_time", lambda: 1)
    bench = Bench(name="museum")
    bench.now = 10
    bench.node.receive(b"junk", EMULATOR, 10)
    [status] = bench.hears(ask(b"STATUS"))
    assert status[:3] == (Opcode.ANS, CFTP, End(US))
    assert status.data[:36] == b"MUSEUM".ljust(32, b"\0") + b"\xfe\x01\x10\0"
    assert struct.unpack("<8I", status.data[36:]) == (2, 0, 0, 0, 1, 0, 0, 0)
    assert bench.hears(ask(b"TIME"))[0].data == b"\x81\x7e\xaa\x83"
    assert bench.hears(ask(b"UPTIME"))[0].data == b"\x58\2\0\0"
    [answer] = bench.hears(Packet(Opcode.BRD, End(0), CFTP, b"\xff\xff\xff\xffTIME", 0, 4))
    assert answer[:4] == (Opcode.ANS, CFTP, End(US), b"\x81\x7e\xaa\x83")
    assert opcodes(bench.hears(ask(b"SUPDUP"))) == [Opcode.CLS]


def test_hostab():
    bench = Bench(peers={"DB": {"address": "177002", "udp": 44042, "system": "its"}})
    bench.hears(ask(b"HOSTAB"))
    bench.status(1, 1, window=13)
    bench.from_cftp(Opcode.DATA, b"fsg", 2)
    answers = bench.from_cftp(Opcode.DATA, b"ate\x8dDB\x8dOZ\x8d", 3)
    assert [packet.data for packet in answers[::2]] == [
        b"NAME FSGATE\x8dSYSTEM-TYPE UNIX\x8dCHAOS 177001\x8d",
        b"NAME DB\x8dSYSTEM-TYPE ITS\x8dCHAOS 177002\x8d",
        b"ERROR No such host\x8d",
    ]
    assert opcodes(answers[1::2]) == [Opcode.EOF] * 3
    assert opcodes(bench.from_cftp(Opcode.DATA, b"x" * 400, 4)) == [Opcode.CLS]


def test_only_named_peers_are_heard_from_elsewhere():
    bench = Bench(peers={"CADR": {"address": "177003", "udp": str(ELSEWHERE)}})
    assert bench.hears(ask(b"STATUS"), ELSEWHERE) == []
    assert bench.hears(ask(b"STATUS", End(CADR, 1)), ELSEWHERE._replace(port=9)) == []
    assert bench.hears(ask(b"STATUS", End(CADR, 1)), EMULATOR) == []
    assert bench.hears(ask(b"STATUS", End(US, 1))) == bench.hears(ADDRESS_REQUEST, ELSEWHERE) == []
    assert (bench.node.counts.stray, list(bench.node.peers.known)) == (5, [CADR])
    assert opcodes(bench.hears(ask(b"STATUS", End(CADR, 1)), ELSEWHERE)) == [Opcode.ANS]


def test_a_learned_peer_keeps_its_address_while_it_has_a_connection(bench):
    connection, usurper = bench.opened(), EMULATOR._replace(port=9)
    assert bench.hears(ask(b"STATUS", End(ITS, 1)), usurper) == []
    connection.close("Done")
    bench.sends()
    bench.hears(ask(b"STATUS", End(ITS, 1)), usurper)
    assert [udp for _, udp in bench.datagrams] == [usurper]


def test_packets_are_forwarded_between_peers_but_not_for_ever():
    bench = Bench(peers={"CADR": {"address": "177003", "udp": str(ELSEWHERE)}})
    assert bench.hears(ask(b"FILE", to=CADR)) == [ask(b"FILE", to=CADR)._replace(hops=1)]
    [(datagram, udp)] = bench.datagrams
    assert (datagram[-6:-2].hex(), udp) == ("fe03fe01", ELSEWHERE)
    assert bench.hears(ask(b"FILE", to=CADR)._replace(hops=15)) == []
    assert bench.hears(ask(b"FILE", to=0o177005)) == bench.hears(ask(b"FILE", to=ITS)) == []
    assert (bench.node.counts.forwarded, bench.node.counts.stray) == (1, 3)


@pytest.mark.parametrize("routes", [False, True])
def test_routes_are_sent_only_if_asked_for(routes):
    bench = Bench(routes=routes, peers={"CADR": {"address": "3050", "udp": 42042}})
    table = Packet(Opcode.RUT, End(0), End(US), b"\xfe\0\x0b\0")
    assert bench.waits(20) == [(0, table), (15, table)] * routes


def test_a_command_is_lent_an_address_that_no_one_has():
    bench = Bench(peers={"TOP": {"address": "177376", "udp": 42042}})
    first, second = EMULATOR._replace(port=1), EMULATOR._replace(port=2)
    lent = [
        bench.hears(ADDRESS_REQUEST, udp)[0].destination.address for udp in (first, second, first)
    ]
    assert lent == [0o177375, 0o177374, 0o177375]
    assert opcodes(bench.hears(ask(b"FILE", End(lent[0], 1), to=CADR), first)) == [Opcode.CLS]
    bench.hears(Packet(Opcode.CLS, End(US), End(lent[0])), first)
    assert list(bench.node.peers.known) == [0o177376, 0o177374]
    bench.now = 1000
    assert bench.hears(ADDRESS_REQUEST, first)[0].destination.address == 0o177375
    assert list(bench.node.peers.known) == [0o177376, 0o177375]


def test_new_options_cut_only_the_connections_that_they_must():
    cadr = {"CADR": {"address": "177003", "udp": str(ELSEWHERE)}}
    bench = Bench(peers=cadr)
    near, far = bench.opened(), bench.node.call(CADR, b"FILE", 0)
    bench.node.configure(*options_of(name="OTHER", peers=cadr))
    assert (near.state, far.state) == (State.OPEN, State.RFC_SENT)
    bench.node.configure(*options_of())
    assert (near.state, far.state) == (State.OPEN, State.CLOSED)
    bench.node.configure(*options_of(address="3060"))
    assert near.state is State.CLOSED


def test_a_flood_of_rfcs_takes_bounded_memory_and_reaches_no_front_end():
    bench = Bench(pace="3ms")
    connection = bench.opened()

    def flood(numbers):
        for number in numbers:
            source = End(0o400 + 1 + number % 7, 1 + number)
            bench.node.receive(encode(ask(b"FILE", source), ITS), EMULATOR, 0)
            bench.node.receive(encode(ask(b"TIME", End(source.address, 9999)), ITS), EMULATOR, 0)
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        early, late = flood(range(1000)), flood(range(1000, 3000))
    finally:
        tracemalloc.stop()
    assert late < early * 1.3 < 4 * 2**20
    assert (len(bench.calls), connection.state) == (1, State.OPEN)
    assert bench.node.counts.overrun == 3000 - 7 * peers.MAX_QUEUED
    bench.now = 21
    bench.sends()
    assert [len(peer.connections) for peer in bench.node.peers.known.values()] == [1] + [0] * 7


def test_the_peers_that_are_learned_and_the_connections_of_each_are_bounded(bench, monkeypatch):
    monkeypatch.setattr(nodes, "MAX_PER_PEER", 1)
    monkeypatch.setattr(peers, "MAX_LEARNED", 5)
    bench.opened()
    assert opcodes(bench.hears(ask(b"FILE", End(ITS, 2)))) == [Opcode.CLS]
    for host in range(1, 50):
        bench.hears(ask(b"TIME", End(0o400 + host, 1)))
    assert (len(bench.node.peers.known), ITS in bench.node.peers.known) == (5, True)


NUMBERS = st.integers(0, 20) | st.integers(0, 0xFFFF)
PACKETS = st.builds(
    Packet,
    st.sampled_from(Opcode) | st.integers(0, 255),
    st.builds(End, st.sampled_from([US, US, US, 0, CADR]), st.sampled_from([0, 0x101, 0x102])),
    st.sampled_from([CFTP, CFTP, End(ITS), End(CADR, 1), End(0), End(US, 1), End(0o177376)]),
    st.sampled_from([b"FILE", b"HOSTAB", b"TIME", b"\3\0\0\0", ADDRESS_REQUEST.data])
    | st.binary(max_size=9),
    NUMBERS,
    NUMBERS,
    st.integers(0, 15),
)


@given(
    st.lists(
        st.tuples(PACKETS | st.just(ADDRESS_REQUEST), st.sampled_from([0, 0, 0.6, 30])), max_size=25
    )
)
def test_fuzzed_packets_leave_a_node_working(events):
    bench = Bench()
    connection = bench.opened()
    for packet, pause in events:
        connection.send(Opcode.DATA, b"x")
        bench.hears(packet)
        bench.waits(pause)
    bench.waits(200)
    assert bench.node.deadline == math.inf
    assert opcodes(bench.hears(ask(b"TIME"))) == [Opcode.ANS]


@pytest.mark.parametrize("seed", range(4))
def test_data_arrives_intact_though_a_fifth_of_the_packets_go_wrong(seed):
    """Both ways at once, to readers that dawdle, and through the wrapping of the numbers."""
    chance, mischief, ends, now = random.Random(seed), Mischief(seed), [], 0.0
    contacts = {"FILE": lambda connection, _: ends.append(connection)}
    there = {"US": {"address": "177001", "udp": 1}}
    hosts = {
        1: Node(*options_of(pace="3ms"), now, contacts, first_number=0xFFFF - 100),
        2: Node(*options_of(address="177002", peers=there), now, {}, first_number=0xFFFF),
    }
    ends.append(hosts[2].call(US, b"FILE", now))
    files = [[chance.randbytes(chance.randrange(489)) for _ in range(400)] for _ in range(2)]
    unsent, taken = [list(file) for file in files], [[], []]
    while taken != files[::-1] or not all(end.acknowledged for end in ends):
        now += 0.003
        assert now < 300
        for end, source, sink in zip(ends, unsent, taken, strict=False):
            if source and end.queued < 4:
                end.send(Opcode.DATA, source.pop(0))
            while end.next_opcode and chance.random() < 0.6:
                sink.append(end.take().data)
        for port, host in hosts.items():
            for datagram, udp in host.datagrams_due(now) if host.deadline <= now else ():
                for sender, to, arrived in mischief.passes((port, udp.port, datagram)):
                    hosts[to].receive(arrived, UdpAddress("127.0.0.1", sender), now)
    assert min(mischief.done.values()) > 50
    assert [end.state for end in ends] == [State.OPEN] * 2
