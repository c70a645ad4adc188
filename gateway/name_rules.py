"""The built-in protocols' rules for names, by the key under which their aliases are stored."""

from protocols.edinburgh.codec.names import FILES_1977, FILES_1983, FILES_1988, OWNERS
from protocols.smfs.names import FILES

NAME_RULES = {rules.world: rules for rules in (FILES_1977, FILES_1983, FILES_1988, OWNERS, FILES)}
