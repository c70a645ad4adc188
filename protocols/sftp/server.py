"""The `sftp` front end.

Every command loads this module to check the configuration, so asyncssh is imported only on start.
"""

import warnings
from typing import Literal

import structlog

from backends.options import Options
from protocols.frontend import FrontEnd
from protocols.site import Client

log = structlog.get_logger()


class SftpOptions(Options):
    """The YAML keys of an `sftp` listener."""

    case: Literal["exact", "ignored"] = "ignored"
    """With `exact`, names are case-sensitive."""


class Sftp(FrontEnd[SftpOptions]):
    """Serves SFTP and scp, by handing each client to the shared `SshService`."""

    protocol = "sftp"
    options_model = SftpOptions
    cleartext = False

    async def start(self) -> None:
        with warnings.catch_warnings():
            # Importing asyncssh warns about DSA, which an operator cannot act on.
            warnings.filterwarnings("ignore", "DSA is deprecated")
            from protocols.sftp.ssh import SshService

        if self.options.case == "ignored":
            log.warning(
                "sftp ignores case, so a tool such as rclone can delete a file whose name changes"
                " only in case; give the listener `case: exact`"
            )
        self._ssh = await self.site.service(SshService)

    async def serve(self, client: Client) -> None:
        await self._ssh.serve(client, exact=self.options.case == "exact")
