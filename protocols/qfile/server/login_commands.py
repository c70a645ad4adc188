"""The commands about users: logging in, and capabilities."""

from dataclasses import replace

from protocols.lispm.characters import encode_string
from protocols.lispm.errors import Refusal
from protocols.qfile.codec.messages import Message
from protocols.qfile.server.dialogue import Dialogue

_LONGEST_HOME = 256


async def login(dialogue: Dialogue, request: Message) -> Message:
    """LOGIN. Real clients separate user, password and account by spaces; the paper uses Returns.

    The account is ignored. It is taken to be the last word, so a password may have spaces.
    """
    user, *rest = request.lines or request.words or ("",)
    password = " ".join(rest[:1] if request.lines or len(rest) < 2 else rest[:-1])
    account = await dialogue.log_in(user, password)
    full_name = " ".join(account.full_name.split())[:80] or account.name
    home = dialogue.syntax.directory(account.home)
    dialogue.user = replace(dialogue.view, home=home)
    if len(encode_string(home)) > _LONGEST_HOME:
        home = dialogue.syntax.directory("/")
    return request.reply([account.name, home], [full_name])


async def switch_capabilities(dialogue: Dialogue, request: Message) -> Message:
    """ENABLE- or DISABLE-CAPABILITIES. The reply has each capability, and T or NIL for success."""
    names = [word for word in request.words if word]
    if not 0 < len(names) <= 8 or len(encode_string("".join(names))) > 128:
        raise Refusal("IRF", f"{request.command} takes the names of up to 8 capabilities")
    outcomes: dict[str, bool] = {}
    for name in names:
        outcomes |= dialogue.switch_capability(name, on=request.command == "ENABLE-CAPABILITIES")
    return request.reply(f"{name} {'T' if done else 'NIL'}" for name, done in outcomes.items())
