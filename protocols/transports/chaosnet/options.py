"""The `chaosnet:` section of the YAML."""

import re
from collections.abc import Mapping
from typing import Annotated, Self

from pydantic import AfterValidator, BeforeValidator, PlainValidator, model_validator

from backends.options import Duration, Options
from protocols.transports import tcp

UdpAddress = tcp.TcpAddress
"""A UDP address is written like a TCP one."""


def parse_address(value: object) -> int:
    """Parse a Chaosnet address in octal: a subnet and a host, of one octet each."""
    text = str(value).strip().lower().removeprefix("0o")
    if not re.fullmatch("[0-7]{1,8}", text) or not is_address(int(text, 8)):
        raise ValueError(
            f'{value!r} is not a Chaosnet address; write one in octal, such as "3060",'
            " in which neither the subnet nor the host is zero"
        )
    return int(text, 8)


def is_address(number: int) -> bool:
    return 0xFF < number <= 0xFFFF and number & 0xFF != 0


def _name(name: str) -> str:
    if not re.fullmatch("[A-Za-z][-.A-Za-z0-9]{0,30}", name.strip()):
        raise ValueError(
            f"{name!r} cannot be a host's name; use a letter, and up to 30 more letters, digits,"
            " dots or hyphens"
        )
    return name.strip().upper()


def _word(text: str) -> str:
    if not re.fullmatch("[!-~]{1,64}", text.strip()):
        raise ValueError(f"{text!r} is not one word of ASCII")
    return text.strip().upper()


def _contact(text: str) -> str:
    if text in ("STATUS", "TIME", "UPTIME", "HOSTAB"):
        raise ValueError(f"the host answers {text} itself; choose a contact name such as FILE")
    return text


def _check_pace(seconds: float) -> float:
    if seconds > 0.25:
        raise ValueError("so slow a pace would stall every connection; write one such as 3ms")
    return seconds


def _require_port(udp: UdpAddress) -> UdpAddress:
    if not udp.port:
        raise ValueError("a peer's port cannot be 0; give the one that its emulator is attached to")
    return udp


Address = Annotated[int, PlainValidator(parse_address)]
Udp = Annotated[UdpAddress, PlainValidator(tcp.parse_address)]
Name = Annotated[str, AfterValidator(_name)]
Word = Annotated[str, AfterValidator(_word)]
Contact = Annotated[Word, AfterValidator(_contact)]
Pace = Annotated[Duration, AfterValidator(_check_pace)]


class PeerOptions(Options):
    """One entry under `peers`: another Chaosnet host, and where to send its datagrams."""

    address: Address
    udp: Annotated[Udp, AfterValidator(_require_port)]
    pace: Pace | None = None
    system: Word | None = None
    """The system type that HOSTAB reports for the peer, such as ITS or LISPM."""


def _require_distinct(peers: object) -> object:
    names = [str(name).strip().upper() for name in peers] if isinstance(peers, Mapping) else []
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise ValueError(f"{twice} is here twice, since case is ignored")
    return {} if peers is None else peers


class ChaosnetOptions(Options):
    """This host's Chaosnet address, name and UDP address, and its peers."""

    address: Address
    name: Name = "FSGATE"
    udp: Udp = UdpAddress("127.0.0.1", 42043)
    peers: Annotated[Mapping[Name, PeerOptions], BeforeValidator(_require_distinct)] = {}
    pace: Pace = 0.003
    """The least time between two packets to one peer."""
    routes: bool = False
    """Whether to tell the peers of each other's subnets, as a bridge does."""

    @model_validator(mode="after")
    def _no_clash(self) -> Self:
        holders = {self.address: self.name}
        for name, peer in self.peers.items():
            if name == self.name:
                raise ValueError(f"{name} is this host's own name; give the peer another")
            if (first := holders.setdefault(peer.address, name)) != name:
                raise ValueError(f"{first} and {name} both have the address {peer.address:o}")
            if peer.udp == self.udp:
                raise ValueError(f"{peer.udp} is this host's own `udp`; give {name} its emulator's")
        return self

    def with_udp(self, udp: str) -> Self:
        return self.model_copy(update={"udp": tcp.parse_address(udp)})

    def address_of(self, host: str) -> int | None:
        """Return the address for a host's name or octal digits, or None if it is neither."""
        if host.upper() == self.name:
            return self.address
        if peer := self.peers.get(host.upper()):
            return peer.address
        try:
            return parse_address(host)
        except ValueError:
            return None
