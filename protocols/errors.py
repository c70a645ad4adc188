"""The base exceptions that every protocol's client raises."""


class ClientError(Exception):
    """The base of the errors that the protocol clients raise."""


class ServerRefused(ClientError):
    """The server answered with an error. Each protocol's subclass carries its own code."""


class ProtocolViolation(ClientError):
    """The peer sent something that the protocol does not allow."""
