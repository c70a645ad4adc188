"""The pathname syntaxes for QFILE. A Return would end a pathname, so it gets a substitute."""

from protocols.lispm.pathnames import Pathname, Syntax

_RETURN_SUBSTITUTE = "\uf780"  # The Lisp machine's character 200, which no key makes.


class _OneLineSyntax(Syntax):
    def quote(self, path: str) -> str:
        return super().quote(path).replace("\n", _RETURN_SUBSTITUTE)

    def parse(self, text: str, *, version: bool = True) -> Pathname:
        return super().parse(text.replace(_RETURN_SUBSTITUTE, "\n"), version=version)


SYNTAXES = {"unix": _OneLineSyntax("/", versions=False), "lmfs": _OneLineSyntax(">", versions=True)}
