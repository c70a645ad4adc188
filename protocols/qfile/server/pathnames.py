"""The two syntaxes, as QFILE must write them: a Return would end the pathname."""

from protocols.lispm.pathnames import Pathname, Syntax

_FOR_RETURN = "\uf780"  # The Lisp machine's character 200, which no key makes.


class _OneLine(Syntax):
    def quote(self, path: str) -> str:
        return super().quote(path).replace("\n", _FOR_RETURN)

    def parse(self, text: str, *, version: bool = True) -> Pathname:
        return super().parse(text.replace(_FOR_RETURN, "\n"), version=version)


SYNTAXES = {"unix": _OneLine("/", versions=False), "lmfs": _OneLine(">", versions=True)}
