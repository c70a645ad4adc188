from fnmatch import fnmatchcase

import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends.model import OLDEST
from protocols.lispm.pathnames import LMFS, UNIX, BadPathname, matches

names = st.text("a1.\\*>é\n", min_size=1, max_size=6) | st.sampled_from(["a.newest", "x.7", ".1"])


@pytest.mark.parametrize(
    ("syntax", "text", "path", "version"),
    [
        (UNIX, "/usr/max/life.c", "/usr/max/life.c", 0),
        (UNIX, "/a/b.1", "/a/b.1", 0),
        (UNIX, r"/a/\*>\x", r"/a/*>\x", 0),
        (LMFS, ">max>life.lisp.newest", "/max/life.lisp", 0),
        (LMFS, ">max>life.lisp.oldest", "/max/life.lisp", OLDEST),
        (LMFS, ">max>report.1987.17", "/max/report.1987", 17),
        (LMFS, r">max>a\>b.1", "/max/a>b", 1),
    ],
)
def test_file_pathnames(syntax, text, path, version):
    parsed = syntax.parse(text)
    assert (parsed.path, parsed.version, parsed.wild) == (path, version, False)
    assert syntax.file(path, version) == text


def test_directory_pathnames():
    assert UNIX.directory("/usr/max") == "/usr/max/"
    assert LMFS.directory("/max/hacks") == ">max>hacks>"
    assert (UNIX.directory("/"), LMFS.directory("/")) == ("/", ">")
    assert LMFS.parse(">max>hacks>").name is None


def test_a_version_may_be_left_out_or_quoted():
    assert LMFS.parse(">max>life.lisp").path == "/max/life.lisp"
    assert LMFS.parse(r">max>report\.1987").path == "/max/report.1987"
    assert LMFS.parse(">max>.1").path == "/max/.1"


@given(st.sampled_from([UNIX, LMFS]), st.lists(names, min_size=1, max_size=3))
def test_every_name_comes_back(syntax, parts):
    path = "/" + "/".join(parts)
    for text in syntax.file(path), syntax.file(path, 3), syntax.directory(path):
        parsed = syntax.parse(text)
        assert (parsed.path, parsed.wild) == (path, False)


@given(st.text("ab*", max_size=6), st.text("ab", max_size=6))
def test_stars_match_as_in_a_shell(pattern, name):
    assert matches(tuple(pattern.split("*")), name) == fnmatchcase(name, pattern)


@given(st.sampled_from([UNIX, LMFS]), st.text("/>\\*.1a²\n"))
def test_fuzz_pathnames(syntax, text):
    try:
        parsed = syntax.parse(syntax.separator + text)
    except BadPathname:
        return
    assert parsed.path.startswith("/")
    assert "//" not in parsed.path
