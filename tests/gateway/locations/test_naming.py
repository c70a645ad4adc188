import pytest
from hypothesis import given
from hypothesis import strategies as st

from backends.names import HeldName, fold
from gateway.locations.errors import BadRequest
from gateway.locations.features import HOST, STORE
from gateway.locations.naming import plan_names
from gateway.locations.url import parse_url
from protocols.edinburgh.codec.names import FILES_1977, FILES_1983, FILES_1988
from protocols.smfs.names import FILES


def test_a_real_name_outranks_an_alias():
    wanted = ["quarterly-report-1987.txt", "quarterly-report-1988.txt", "quarterl.txt"]
    assert plan_names(wanted, FILES_1983) == ["QUARTER2.TXT", "QUARTER3.TXT", "QUARTERL.TXT"]


def test_a_name_that_is_already_there_keeps_its_place():
    assert plan_names(["Makefile", "makefile"], STORE.names) == ["Makefile", "makefile~2"]
    assert plan_names(["Makefile", "makefile"], STORE.names, held=[HeldName("makefile")]) == [
        "Makefile~2",
        "makefile",
    ]


def test_no_name_leads_out_of_a_directory():
    wanted = ["..", ".", "", "../x", "/etc", "a\0b"]
    assert plan_names(wanted, HOST.names, str) == [".._", "._", "_", ".._x", "_etc", "a_b"]


names = st.text(st.sampled_from("aA.$ /1:é\n\udce9\0"), max_size=5) | st.text(max_size=300)


@pytest.mark.parametrize(
    "rules", [STORE.names, HOST.names, FILES_1977, FILES_1983, FILES_1988, FILES]
)
@given(wanted=st.lists(names, max_size=20))
def test_planned_names_are_legal_and_all_different(rules, wanted):
    chosen = plan_names(wanted, rules)
    assert len(set(map(fold, chosen))) == len(wanted)
    assert [rules.spell(rules.unspell(name), False) for name in chosen] == chosen


def test_urls():
    server, path = parse_url("NFILE://al%40ce:p@ss:w%2F@[::1]:1037/a%20b/what?#.txt")
    assert (server.user, server.password, server.host) == ("al@ce", "p@ss:w/", "::1")
    assert path == ("a b", "what?#.txt")
    assert server.url(path) == "nfile://al%40ce@[::1]:1037/a%20b/what%3F%23.txt"
    server, path = parse_url("smfs://3/NOTES%20TXT?ncp=/run/ncp&input=packed")
    assert (server.port, server.option("ncp"), path) == (1025, "/run/ncp", ("NOTES TXT",))


@pytest.mark.parametrize(
    "url", ["ftp://h/a", "nfile:/a", "nfile://h:99999/", "nfile://h/../a", "smfs://h/A?x=1"]
)
def test_bad_urls(url):
    with pytest.raises(BadRequest):
        parse_url(url)
