from tests.gateway.shell import admin, gateway, homes, restore_logging, shell  # noqa: F401
