"""pyftpdlib as it comes, but with no log of transfers. It serves its working directory."""

import logging
import os
import socket

from pyftpdlib.authorizers import DummyAuthorizer  # type: ignore[import-untyped]
from pyftpdlib.handlers import FTPHandler  # type: ignore[import-untyped]
from pyftpdlib.servers import FTPServer  # type: ignore[import-untyped]

if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    FTPHandler.authorizer = DummyAuthorizer()
    FTPHandler.authorizer.add_user("ftp", os.environ["PASSWORD"], os.getcwd(), perm="elrwd")
    listener = socket.socket(fileno=os.dup(0))  # It refuses descriptor 0.
    FTPServer(listener, FTPHandler).serve_forever()
