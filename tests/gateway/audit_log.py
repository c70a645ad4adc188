"""Reading a gateway's audit log."""

import json

from tests.conftest import eventually


async def new_records(gateway):
    """The records so far, without their times. The file is then rotated away."""
    audit = gateway.store.audit
    audit._closing.cancel()  # So that the writer does not pause.
    await gateway.store._volume.flush()
    await eventually(lambda: audit._writer.done())
    return take_records(audit.path)


def take_records(path):
    records = [json.loads(line) for line in path.read_text().splitlines()] if path.exists() else []
    path.unlink(missing_ok=True)
    assert all(record.pop("time").endswith("+00:00") for record in records)
    return records


def deeds(records, *origin):
    """Each record as a line of its values. All must have this user, protocol and client."""
    assert {tuple(record.values())[:3] for record in records} <= {origin}
    return [" ".join(map(str, list(record.values())[3:])) for record in records]
