import pytest

from protocols.nfile.client import NfileClient
from protocols.nfile.server import output_channel
from protocols.nfile.server.frontend import Nfile
from tests.protocols.nfile.peer import User


@pytest.fixture
async def connect(listen):
    """`await connect(**options)` gives a bare user side, by default logged in as alice."""
    users = []

    async def connect(login='"alice" "shrdlu"', **options):
        users.append(user := await User.to(await listen(Nfile, **options)))
        if login:
            await user.ok(f"LOGIN {login}")
            user.data = await user.data_connection("i", "o")
        return user

    yield connect
    for user in users:
        for line in user.lines:
            line.writer.transport.abort()


@pytest.fixture
async def user(connect):
    return await connect()


@pytest.fixture
async def lmfs(connect):
    return await connect(syntax="lmfs")


@pytest.fixture
async def dial(listen):
    """`await dial(**options)` gives our own client, logged in as alice."""
    clients = []

    async def dial(**options):
        port = await listen(Nfile, **options)
        clients.append(await NfileClient.connect("127.0.0.1", port, "alice", "shrdlu"))
        return clients[-1]

    yield dial
    for client in clients:
        await client.close()


@pytest.fixture
def impatient(monkeypatch):
    """A close-abort hardly waits for its EOF."""
    monkeypatch.setattr(output_channel, "_ABORT_TIMEOUT", 0.01)


@pytest.fixture
def alice(store):
    """Alice's files, as another world sees them."""
    return store.session(store.accounts.get("alice"))
