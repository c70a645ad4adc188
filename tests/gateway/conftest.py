"""Ways to run the `fsgate` command: in this process, and as a real server."""

import asyncio
import logging

import pytest
import structlog
from click.testing import CliRunner

from gateway import Gateway
from gateway.cli import fsgate as command
from tests.gateway.running import CONFIG, Server


@pytest.fixture(autouse=True)
def _logging_as_it_was():
    """A command sets up logging for its whole process."""
    handlers = logging.root.handlers[:]
    yield
    structlog.reset_defaults()
    logging.root.handlers[:] = handlers


@pytest.fixture
def config_file(tmp_path):
    path = tmp_path / "fsgate.yaml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(params=["stopped", "running"])
async def either_way(request, config_file):
    """The configuration file, once with no gateway and once with one serving it."""
    if request.param == "stopped":
        yield config_file
    else:
        async with Gateway(config_file):
            yield config_file


@pytest.fixture
def fsgate(config_file):
    """`await fsgate(*arguments)` runs a command on another thread, and checks its exit status."""

    async def run(*arguments, status=0, input=None):
        words = ["-c", str(config_file), *map(str, arguments)]
        result = await asyncio.to_thread(CliRunner().invoke, command, words, input=input)
        assert result.exit_code == status, result.output
        return result

    return run


@pytest.fixture
def start_server(tmp_path):
    """`start_server(*arguments)` runs `fsgate serve` in the test's directory."""
    servers = []

    def start(*arguments, **options):
        servers.append(Server(tmp_path, len(servers), *arguments, **options))
        return servers[-1]

    yield start
    for server in servers:
        server.process.kill()
        server.process.wait()
