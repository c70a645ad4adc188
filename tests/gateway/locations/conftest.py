from tests.gateway.shell import admin, gateway, homes, logging_as_it_was, shell  # noqa: F401
