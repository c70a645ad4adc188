"""Calling the console's routes, and laying out files for them."""

import asyncio
import json

from backends import Access, Attributes, Kind, Right


async def get(http, route, **parameters):
    answer = await http.get(f"/api/{route}", params=parameters, raise_for_status=True)
    return await answer.json()


async def begin(gateway, http, request, *headers):
    """A bare connection that has sent the head of a request."""
    (cookie,) = http.cookie_jar
    reader, writer = await asyncio.open_connection(*gateway.address("web"))
    lines = [f"{request} HTTP/1.1", "Host: localhost", f"Cookie: {cookie.key}={cookie.value}"]
    writer.write("\r\n".join([*lines, *headers, "", ""]).encode())
    return reader, writer


async def lines(answer):
    assert answer.status == 200, await answer.text()
    return [json.loads(line) for line in (await answer.read()).splitlines()]


async def job(http, route, *names, path="/alice", **more):
    """All that a job said, with the later lines over the earlier."""
    answer = await http.post(f"/api/{route}", json={"path": path, "names": names, **more})
    return {key: value for line in await lines(answer) for key, value in line.items()}


async def plant(session, top, files):
    for name, data in files.items():
        await session.mkdir(f"{top}/{name}".rpartition("/")[0], parents=True)
        await session.write_file(f"{top}/{name}", data)


async def publish(session, path):
    """A new folder that the world may read, in a folder that it may only pass through."""
    public, above = Access(world=Right.READ), path.rpartition("/")[0]
    await session.mkdir(path, Attributes(access=public, defaults=public))
    await session.set_attributes(above, Attributes(access=Access(world=Right.OBEY)))


async def crowd(session, top, many):
    """A folder of files, each as long as its number is short of `many`."""
    await session.mkdir(top, parents=True)
    files = [(f"{top}/file-{n}", bytes((many - n) % 4096), None) for n in range(many)]
    for start in range(0, many, 64):
        await session.write_files(files[start : start + 64])


async def contents(session, top):
    """The newest data of every file below, by its path from there."""
    found = {}
    async for entry in session.list(top):
        if entry.header.kind is Kind.DIRECTORY:
            below = await contents(session, entry.path)
            found |= {f"{entry.name}/{name}": data for name, data in below.items()}
        elif entry.header.kind is Kind.FILE:
            found[entry.name] = await session.read_file(entry.path)
    return found
