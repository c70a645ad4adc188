"""The two-user script in the appendix of *The Filestore*, 1977, with its own numbers.

It is corrected, with a comment, where it breaks the paper's rules or contradicts itself.
"""

from backends import Access, Attributes, Right
from tests.protocols.edinburgh.conftest import pattern

BLOCK = pattern(512, 7)


class Wholesaler:
    """The wholesaler's other customers hold every number that the script does not get next."""

    def __init__(self, wire):
        self.wire = wire

    async def start(self):
        for number in range(1, 0x12):
            await self.wire.say(b"LOGON\nOPENW,%X,*\n" % number, b"%X\n%X\n" % (number, number))

    async def open(self, command, xno):
        await self.wire.say(b"UCLOSE,%b\n" % xno)
        await self.wire.say(command, xno + b"\n")

    async def close(self, xno):
        await self.wire.say(b"CLOSE,%b\n" % xno)
        await self.wire.say(b"OPENW,1,*\n", xno + b"\n")

    async def write(self, command, data):
        await self.wire.say(command)
        self.wire.send(data)


async def test_the_sample_script(store, admin, dial, clock):
    await store.accounts.add("charly", password="oliver")
    await store.accounts.add("willy", password="hamlet")
    await store.accounts.set_directory_password("charly", "mutual")
    old, copperfield = pattern(1154), pattern(530, 3)
    await admin.write_file("/charly/pickwick", old)
    shared = Attributes(access=Access(password=Right.READ))
    await admin.write_file("/charly/copperfield", copperfield, attributes=shared)
    sonnets = [f"SONNET{n:06}" for n in range(35)] + ["A" * 7, "B" * 7]
    for name in ("ROMEO", *sonnets):
        await admin.write_file(f"/willy/{name}", b"")
    wire = await dial(1977)
    say, system = wire.say, Wholesaler(wire)
    await system.start()

    await say(b"LOGON,CHARLY,OLIVER\n", b"12\n")
    await system.open(b"OPENR,12,PICKWICK\n", b"2")
    await system.open(b"OPENW,12,PICKWICK\n", b"4")
    await say(b"READSQ,2\n", b"200\n" + old[:512])
    await system.write(b"WRITESQ,4\n", BLOCK)
    await say(b"READSQ,2\n", b"200\n" + old[512:1024])
    await system.write(b"writesq,4\n", BLOCK)
    await say(b"READSQ,2\n", b"82\n" + old[1024:])
    await system.write(b"WRITESQ,4\n", BLOCK)
    await say(b"READSQ,2\n", b"0\n")
    await system.write(b"WRITESQ,4,A8\n", BLOCK[:0xA8])
    await system.close(b"2")
    await system.close(b"4")

    await system.open(b"OPENR,12,PICKWICK\n", b"3")
    await system.open(b"OPENW,12\n", b"A")
    for _ in range(3):
        await say(b"READSQ,3\n", b"200\n" + BLOCK)
    await system.write(b"WRITESQ,A\n", BLOCK)
    await say(b"LOGON,WILLY,HAMLET\n", b"13\n")
    await say(b"READSQ,3\n", b"A8\n" + BLOCK[:0xA8])
    await say(b"READSQ,3\n", b"0\n")
    await system.write(b"WRITESQ,A,17C\n", BLOCK[:380])
    await system.close(b"3")
    await say(b"RESET,A\n")
    await system.open(b"OPENW,12,$OBJ\n", b"B")
    clock(1977, 3, 12, 13, 30)
    await say(b"DATIME,13\n", b"12/03/77 13.30\n")  # The script has dots in the date.
    await say(b"READSQ,A\n", b"200\n" + BLOCK)
    await system.write(b"Y,B\n", BLOCK)
    await say(b"X,A\n", b"17C\n" + BLOCK[:380])
    await system.write(b"Y,B\n", BLOCK)
    await system.open(b"OPENW,13,MACBETH,,1E,8\n", b"D")
    await system.write(b"Y,D\n", BLOCK)
    await say(b"X,A\n", b"0\n")
    await system.write(b"Y,B\n", BLOCK)
    await system.close(b"A")
    await system.write(b"Y,D,83\n", BLOCK[:131])
    await system.write(b"Y,B,83\n", BLOCK[:131])  # The script omits this, and reads it back later.
    await system.close(b"B")

    await say(b"OPENR,12,OBJ\n", b"-0B:FILE DOES NOT EXIST\n")  # The script has -08.
    await system.open(b"OPENR,12,$OBJ\n", b"E")
    await say(b"Y,D\n", b"-16:NOT ALLOWED\n")  # The script lets a full block follow a short one.
    await system.close(b"D")
    await say(b"X,E\n", b"200\n" + BLOCK)
    await say(b"X,E\n", b"200\n" + BLOCK)
    await say(b"RENAME,13,ROMEO,JULIET\n")
    await say(b"X,E\n", b"200\n" + BLOCK)
    await system.open(b"OPENR,13,DIRECTORY\n", b"11")
    listing = "".join(f"{name}\n" for name in sorted(["JULIET", "MACBETH", *sonnets]))
    await say(b"READSQ,11\n", b"1E6\n" + listing.encode())
    await say(b"X,E\n", b"83\n" + BLOCK[:0x83])
    await say(b"READSQ,11\n", b"0\n")
    await system.close(b"11")
    await say(b"X,E\n", b"0\n")
    await system.close(b"E")

    await say(b"OPENR,13,CHARLY.COPPERFIELD\n", b"-0D:NO AUTHORITY\n")
    await say(b"QUOTE,13,MUTUAL\n")
    await system.open(b"OPENRSQ,13,CHARLY.COPPERFIELD\n", b"1")
    await say(b"READSQ,1\n", b"200\n" + copperfield[:512])
    await say(b"DELETE,12,COPPERFIELD\n")
    await say(b"LOGOFF,12\n")
    await say(b"READSQ,1\n", b"12\n" + copperfield[512:])
    await say(b"READSQ,1\n", b"0\n")
    await say(b"CLOSE,1\n")
    await say(b"LOGOFF,13\n")

    assert [entry.name async for entry in admin.list("/charly")] == ["pickwick"]
    assert await admin.read_file("/charly/pickwick") == BLOCK * 3 + BLOCK[:0xA8]
    assert await admin.read_file("/willy/macbeth") == BLOCK + BLOCK[:131]
