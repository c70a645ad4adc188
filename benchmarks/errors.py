"""What stops a benchmark."""


class Failure(Exception):
    """A server did not start, refused a request, or returned the wrong bytes."""


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)
