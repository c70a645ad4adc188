"""The `sftp` front end.

Every command loads this module to check the configuration, so asyncssh is imported only on start.
"""

import warnings
from functools import partial

import structlog

from backends.options import Options
from protocols.frontend import FrontEnd
from protocols.site import Client

log = structlog.get_logger()


class Sftp(FrontEnd[Options]):
    protocol = "sftp"
    cleartext = False

    async def start(self) -> None:
        with warnings.catch_warnings():
            # asyncssh names DSA as it loads. That is nothing an operator can act on.
            warnings.filterwarnings("ignore", "DSA is deprecated")
            from protocols.sftp import ssh

        host_key = await ssh.load_host_key(self.site.store)
        log.info("sftp host key", fingerprint=host_key.get_fingerprint())
        self._serve = partial(ssh.serve, host_key=host_key)

    async def serve(self, client: Client) -> None:
        await self._serve(client)
