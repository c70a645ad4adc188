from pathlib import Path

import pytest
from pydantic import ValidationError

from backends import StoreOptions
from backends.devices.image import ImageBackend
from backends.devices.memory import MemoryBackend


def parse(backend):
    return StoreOptions.model_validate({"backend": backend}, context={"base": Path("/etc")}).backend


def test_the_type_picks_the_model_and_paths_are_relative_to_the_file():
    members = [
        {"type": "Image", "path": "a.img", "size": "1 MiB"},
        {"type": "NBD", "uri": "nbd+unix:///disk?socket=my%20socket"},
        MemoryBackend(),
    ]
    image, nbd, memory = parse({"type": "mirror", "devices": members}).devices
    assert image == ImageBackend(path="/etc/a.img", size=2**20)
    assert nbd.uri == "nbd+unix:///disk?socket=/etc/my%20socket"
    assert memory is members[2]


IMAGE = {"type": "image", "path": "a.img"}


@pytest.mark.parametrize(
    ("backend", "where", "said"),
    [
        ("image", (), "is a mapping"),
        ({}, (), "image, memory, mirror, nbd"),
        ({"type": "imgae"}, ("type",), "did you mean image?"),
        ({"type": "memory", "path": "x"}, ("path",), "Extra inputs"),
        ({"type": "mirror", "devices": [IMAGE]}, ("devices",), "at least 2"),
        ({"type": "mirror", "devices": [IMAGE, IMAGE]}, ("devices",), "named twice"),
        (
            {"type": "mirror", "devices": [IMAGE, {"type": "nbd"}]},
            ("devices", 1, "uri"),
            "required",
        ),
        ({"type": "nbd", "uri": "127.0.0.1:10809"}, ("uri",), "not an NBD URI"),
        ({"type": "nbd", "uri": "nbd:///export"}, ("uri",), "not an NBD URI"),
        ({"type": "nbd", "uri": "nbd+unix:///export"}, ("uri",), "not an NBD URI"),
        ({"type": "nbd", "uri": "nbd://127.0.0.1:99999"}, ("uri",), "out of range"),
        ({"type": "nbd", "uri": "nbds://127.0.0.1"}, ("uri",), "TLS"),
    ],
)
def test_a_fault_is_placed_and_explained(backend, where, said):
    with pytest.raises(ValidationError) as raised:
        parse(backend)
    [fault] = raised.value.errors()
    assert fault["loc"] == ("backend", *where) and said in fault["msg"]
