"""`fsgate diff` and `checksum`, which compare files by their content and change nothing."""

import sys
from collections import Counter
from typing import Any

import click

from backends.model import Kind
from gateway.cli.arguments import name_charset_option, with_resolver
from gateway.cli.context import json_option, print_json
from gateway.cli.prompts import read_in_thread
from gateway.cli.reporting import progress_bar, tell_briefly
from gateway.cli.transfer import OrderedFiltersCommand, content_options, open_request
from gateway.convert.versions import STYLES
from gateway.locations.errors import BadRequest
from gateway.locations.resolver import LocationResolver
from gateway.operations.checksum import TreeChecksums, Verdict
from gateway.operations.checksum.manifest import parse_manifest
from gateway.operations.compare import Diff
from gateway.operations.report import Report
from gateway.textfile import decode_text
from protocols.checksum_lines import format_line
from protocols.trace import printable


@click.command(cls=OrderedFiltersCommand)
@click.argument("a")
@click.argument("b")
@click.option("--attributes", is_flag=True, help="Also compare dates, access and the like.")
@json_option
@content_options
@with_resolver
async def diff(
    resolver: LocationResolver, a: str, b: str, attributes: bool, as_json: bool, **options: Any
) -> None:
    """Show each path that is added, removed or changed from A to B, by its content.

    Filters and conversions are as in a copy from A to B. The exit status is 0 only if the two are
    the same.
    """
    options |= {"recursive": True, "writing": False, "extras": True}
    request = await open_request(resolver, [a], b, **options)
    await request.target.location.get(request.target.path, follow=True)
    report = Report(keep=False, tell=tell_briefly)
    report.itemizes = False
    job = Diff(request.source, request.target, request.policy, report, attributes)
    with progress_bar(report):
        await request.run(job)
    if as_json:
        print_json(job.differences)
    for each in () if as_json else job.differences:
        print(printable(f"{each.kind:8} {each.path}"))
    if job.differences or report.failures:
        raise click.exceptions.Exit(1)


@click.command()
@click.argument("location")
@click.option(
    "--algorithm",
    type=click.Choice(("md5", "sha1", "sha256", "sha512"), case_sensitive=False),
    default="sha256",
    help="By default sha256. With --check, the file's own lines decide.",
)
@click.option(
    "--check",
    "manifest_file",
    type=click.Path(exists=True, dir_okay=False, allow_dash=True),
    metavar="FILE",
    help="Compare with the output of sha256sum or its kin, or with a copy's report.",
)
@click.option(
    "--to-versions",
    type=click.Choice(STYLES, case_sensitive=False),
    help="List every version, each under a name of its own.",
)
@name_charset_option
@with_resolver
async def checksum(
    resolver: LocationResolver,
    location: str,
    algorithm: str,
    manifest_file: str | None,
    to_versions: str | None,
) -> None:
    """Print the checksum of each file in a location, as sha256sum would.

    With --check, name each file that is changed, missing or unlisted. The first two make the exit
    status 1, and so does a file that cannot be read.
    """
    resolver.read_only = True
    place = await resolver.open(location)
    top = await place.location.get(place.path, follow=True)
    if top.kind not in (Kind.FILE, Kind.DIRECTORY):
        raise BadRequest(f"{place} is neither a file nor a directory.")
    report = Report(keep=False, tell=tell_briefly)
    tree, verdicts = TreeChecksums(place.location, top, to_versions, report), Counter[str]()
    with progress_bar(report):
        if manifest_file is None:
            async for path, digest in tree.digests(algorithm):
                _print_exactly(format_line(digest, "/".join(path)))
        else:
            text = await read_in_thread(lambda: _text_of(manifest_file))
            manifest = await parse_manifest(text, manifest_file, tree.directory)
            async for path, verdict in tree.check(manifest):
                verdicts[verdict] += 1
                if verdict is not Verdict.UNCHANGED:
                    print(printable(f"{verdict:8}  {'/'.join(path)}"))
    if manifest_file is not None:
        totals = {each: verdicts[each] for each in Verdict} | {"not checked": report.failures}
        sys.stdout.flush()
        click.echo(", ".join(f"{n:,} {what}" for what, n in totals.items() if n) + ".", err=True)
    if report.failures or verdicts[Verdict.CHANGED] or verdicts[Verdict.MISSING]:
        raise click.exceptions.Exit(1)


def _text_of(file: str) -> str:
    with click.open_file(file, "rb") as opened:
        return decode_text(opened.read())


def _print_exactly(line: str) -> None:
    """Print a name's own bytes, whatever the locale. On a terminal, escape control characters."""
    if sys.stdout.isatty():
        print(printable(line))
    else:
        sys.stdout.buffer.write(line.encode(errors="surrogateescape") + b"\n")
