"""The commands about users: logging in, home directories and capabilities."""

from itertools import chain

from protocols.lispm.errors import Refusal
from protocols.nfile.server.dialogue import Dialogue

Values = list[object]

SERVER_VERSION = 2


async def login(
    dialogue: Dialogue,
    user: str,
    password: str | None,
    file_system: object = None,
    user_version: object = None,
) -> Values:
    """LOGIN (section 8.18)."""
    if file_system:
        raise Refusal("NFS", "This server has only its default file system")
    account = await dialogue.log_in(user, password or "")
    pairs: dict[str, object] = {
        "NAME": account.name,
        "HOMEDIR-PATHNAME": dialogue.syntax.directory(account.home),
        "SERVER-VERSION": SERVER_VERSION,
    }
    if account.full_name:
        pairs["PERSONAL-NAME"] = account.full_name
    if group := next((token for token in account.groups if token < 0), None):
        pairs["GROUP-AFFILIATION"] = dialogue.client.site.store.accounts.name_of(group)
    return dialogue.responder.pairs(pairs)


async def home_directory(dialogue: Dialogue, user: str) -> Values:
    """HOME-DIRECTORY (section 8.17)."""
    return [dialogue.syntax.directory(dialogue.client.site.store.accounts.get(user).home)]


async def enable_capabilities(dialogue: Dialogue, capability: str, password: str | None) -> Values:
    """ENABLE-CAPABILITIES (section 8.13). A password is optional, but must be the user's own."""
    session = dialogue.view.session
    if password is not None:
        name = session.account.name if session.account else ""
        await dialogue.client.site.store.logon(name, password, source=dialogue.client.source)
    return [*chain(*dialogue.switch_capability(capability, on=True).items())]


async def disable_capabilities(dialogue: Dialogue, capability: str) -> Values:
    """DISABLE-CAPABILITIES (section 8.12)."""
    return [*chain(*dialogue.switch_capability(capability, on=False).items())]
