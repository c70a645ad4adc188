"""The commands about users: logging in, home directories and capabilities."""

from backends import Privilege
from protocols.lispm.errors import Refusal
from protocols.lispm.view import View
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
    """Section 8.18. After a second LOGIN, files already open stay with whoever opened them."""
    client, store = dialogue.client, dialogue.client.site.store
    if file_system:
        raise Refusal("NFS", "This server has only its default file system")
    session = await store.logon(user, password or "", source=client.source)
    session.privileges = Privilege.NONE
    account = store.accounts.get(user)
    client.sessions[:] = [session, *(old for old in client.sessions if old.openings)]
    dialogue.user = View(session, dialogue.syntax)
    pairs: dict[str, object] = {
        "NAME": account.name,
        "HOMEDIR-PATHNAME": dialogue.syntax.directory(account.home),
        "SERVER-VERSION": SERVER_VERSION,
    }
    if account.full_name:
        pairs["PERSONAL-NAME"] = account.full_name
    if group := next((token for token in account.groups if token < 0), None):
        pairs["GROUP-AFFILIATION"] = store.accounts.name_of(group)
    return dialogue.responder.pairs(pairs)


async def home_directory(dialogue: Dialogue, user: str) -> Values:
    """Section 8.17."""
    return [dialogue.syntax.directory(dialogue.client.site.store.accounts.get(user).home)]


async def enable_capabilities(dialogue: Dialogue, capability: str, password: str | None) -> Values:
    """Section 8.13. None needs a password, but one that is given must be the user's own."""
    session = dialogue.view.session
    if password is not None:
        name = session.account.name if session.account else ""
        await dialogue.client.site.store.logon(name, password, source=dialogue.client.source)
    session.privileges |= _privileges(capability)
    return _outcomes(capability, session.privileges)


async def disable_capabilities(dialogue: Dialogue, capability: str) -> Values:
    """Section 8.12."""
    dialogue.view.session.privileges &= ~_privileges(capability)
    return _outcomes(capability, Privilege.ALL)


def _outcomes(capability: str, succeeded: Privilege) -> Values:
    outcomes: Values = []
    for privilege in _privileges(capability):
        outcomes += privilege.name, privilege in succeeded
    return outcomes or [capability, False]


def _privileges(capability: str) -> Privilege:
    return Privilege.__members__.get(capability.upper(), Privilege.NONE)
