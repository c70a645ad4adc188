"""The zip writer that the console and `copy` share."""

import io
import zipfile
from datetime import UTC

from backends import Kind
from gateway.locations.archives.members import Member
from gateway.locations.archives.zipstream import ZipStream


async def test_more_entries_than_sixteen_bits_can_count():
    sent = io.BytesIO()

    async def send(data):
        sent.write(data)

    with ZipStream(send, UTC, level=1) as stream:
        for number in range(66_000):
            await stream.add(Member(str(number), Kind.DIRECTORY))
        assert sent.tell() > 2 * 10**6 and not zipfile.is_zipfile(sent)
        sent.seek(0, io.SEEK_END)
        await stream.finish()
    assert zipfile.ZipFile(sent).namelist() == [f"{number}/" for number in range(66_000)]
