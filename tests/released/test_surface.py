"""A program written against a release keeps working. Each `.txt` is what its release added."""

import ast
import re

import pytest

from tests.released.scenario import key_paths
from tests.released.surface import describe, records

CALLABLE = re.compile(r"(python \S+?)(\(.*\))( async)?")


def parameters(signature):
    """The positional names in order, each name's default if it has one, and any stars."""
    given = ast.parse(f"def f{signature}: ...").body[0].args
    positional = [each.arg for each in given.posonlyargs + given.args]
    defaults = [None] * (len(positional) - len(given.defaults)) + given.defaults
    names = positional + [each.arg for each in given.kwonlyargs]
    values = [value and ast.unparse(value) for value in defaults + given.kw_defaults]
    stars = {star for star, has in (("*", given.vararg), ("**", given.kwarg)) if has}
    return positional, dict(zip(names, values, strict=True)), stars


def takes_every_call(new, old):
    order, defaults, stars = parameters(new)
    old_order, old_defaults, old_stars = parameters(old)
    return (
        order[: len(old_order)] == old_order
        and stars >= old_stars
        and all(name in defaults for name in old_defaults)
        and all(defaults[name] == value for name, value in old_defaults.items() if value)
        and all(defaults[name] for name in defaults.keys() - old_defaults.keys())
    )


@pytest.fixture(scope="module")
def present():
    return set(describe())


@pytest.mark.parametrize("release", records())
def test_all_that_was_released_is_still_there(release, present):
    callables = {match[1]: match for match in map(CALLABLE.fullmatch, present) if match}

    def holds(line):
        if line in present or line in callables:
            return True
        old = CALLABLE.fullmatch(line)
        new = old and callables.get(old[1])
        return new and new[3] == old[3] and takes_every_call(new[2], old[2])

    assert [line for line in records()[release] if not holds(line)] == []


@pytest.mark.parametrize(
    ("new", "verdict"),
    [
        ("(a, b=1, c=2, *, d=3, e=4)", True),
        ("(a=0, b=1, d=3)", True),
        ("(b, a=1, *, d=3)", False),
        ("(a, b=2, *, d=3)", False),
        ("(a, b=1)", False),
        ("(a, *, b=1, d=3)", False),
        ("(a, b=1, *, d=3, e)", False),
    ],
)
def test_a_signature_may_only_grow(new, verdict):
    assert takes_every_call(new, "(a, b=1, *, d=3)") is verdict


def test_key_paths_reach_into_every_item_of_a_list():
    value = {"a": [{"b": None}, {"c": {"d": 1}}], "e": []}
    assert list(key_paths(value)) == [".a", ".a[].b", ".a[].c", ".a[].c.d", ".e"]


def test_key_paths_leave_out_a_devices_name():
    assert list(key_paths({"damage": {"a.img": {"bad": 0}}})) == [".damage", ".damage[].bad"]
