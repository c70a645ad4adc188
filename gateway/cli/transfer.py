"""`fsgate copy`, `sync`, `export` and `import`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import click

from backends.model import Kind
from gateway.cli.arguments import (
    follow_option,
    name_charset_option,
    require_store,
    version_option,
    with_resolver,
)
from gateway.cli.prompts import read_in_thread
from gateway.cli.reporting import reporting
from gateway.convert.text import LINES, TextFormat
from gateway.convert.versions import STYLES
from gateway.convert.words import FORMS
from gateway.locations.base import Place
from gateway.locations.errors import BadRequest
from gateway.locations.host import Host, host_path
from gateway.locations.model import Item, Names
from gateway.locations.redirectors import RedirectorChain
from gateway.locations.resolver import LocationResolver
from gateway.locations.url import require_host_path
from gateway.operations.copy import Copy, sources_of
from gateway.operations.filters import Filters
from gateway.operations.policy import Clash, Policy
from gateway.operations.source import Selection, selection_of
from gateway.operations.walk import is_directory
from gateway.textfile import read_text

F = TypeVar("F", bound=Callable[..., Any])

_FORM = click.Choice(FORMS, case_sensitive=False)
_LINES = click.Choice(LINES, case_sensitive=False)
_RETURN_WARNING = (
    "fsgate: Lines will end in Return, and NFILE clients will see those as other characters. "
    "For them give --to-lines lf, or else --to-lines return."
)
_report_option = click.option(
    "--report",
    "report_file",
    type=click.Path(dir_okay=False, writable=True, allow_dash=True),
    help="Write JSON: each file's source, destination and SHA-256, and what was not carried.",
)
_dry_run_option = click.option(
    "-n", "--dry-run", is_flag=True, help="Show what would happen, and change nothing."
)
_overwrite_option = click.option(
    "--overwrite", is_flag=True, help="Replace files that exist and are different."
)


class OrderedFiltersCommand(click.Command):
    """Collects --include and --exclude into `rules` in the order given, which click loses."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        rest = super().parse_args(ctx, args)
        patterns = {name: iter(ctx.params.pop(name, None) or ()) for name in ("include", "exclude")}
        names = [option.name for option in given if option.name in patterns]
        ctx.params["rules"] = [(name == "include", next(patterns[name], "")) for name in names]
        return rest


def _styles(_: object, __: object, text: str | None) -> tuple[str, ...]:
    styles = () if text is None else tuple(text.lower().replace(",", " ").split())
    if text is not None and not (styles and set(styles) <= set(STYLES)):
        raise click.BadParameter(f"give one or more of {', '.join(STYLES)}, with commas between.")
    return styles


def _options(*options: Callable[[Any], Any]) -> Callable[[F], F]:
    """Combine options into one decorator, which lists them in the order given."""
    return lambda command: reduce(lambda each, option: option(each), reversed(options), command)


content_options = _options(
    name_charset_option,
    click.option(
        "--files-from",
        type=click.Path(allow_dash=True),
        metavar="FILE",
        help="Take only these paths within the source, one to a line. SMFS needs this.",
    ),
    click.option(
        "--include", multiple=True, metavar="GLOB", help="Spare these from later --excludes."
    ),
    click.option(
        "--exclude", multiple=True, metavar="GLOB", help="Leave these out, as rsync would."
    ),
    version_option,
    click.option(
        "--from-versions",
        metavar="STYLE,...",
        callback=_styles,
        help="Take versions from names: tilde (a.~12~), dot (a.12), hash (a#12), semicolon (a;12).",
    ),
    click.option(
        "--to-versions",
        type=click.Choice(STYLES, case_sensitive=False),
        help="Give each version a name of its own.",
    ),
    click.option("--modes", is_flag=True, help="Let Unix modes decide access, even to widen it."),
    click.option("--text", is_flag=True, help="Convert text. The next four options imply this."),
    click.option("--from-charset", metavar="NAME", help="The source's character set."),
    click.option("--from-lines", type=_LINES, help="How the source ends its lines."),
    click.option("--to-charset", metavar="NAME", help="The destination's character set."),
    click.option("--to-lines", type=_LINES, help="How the destination ends its lines."),
    click.option("--keep-binary", is_flag=True, help="With --text, leave other files unconverted."),
    click.option("--from-words", type=_FORM, help="How the source keeps 36-bit words; else bits."),
    click.option("--to-words", type=_FORM, help="How the destination is to keep them; else bits."),
)
"""The options that choose and convert the source's files. They need `OrderedFiltersCommand`."""
_copy_options = _options(
    click.option("-r", "-R", "--recursive", is_flag=True, help="Put SRC's contents into DST."),
    _dry_run_option,
    _overwrite_option,
    click.option("--new-version", is_flag=True, help="Add a version to a file that is different."),
    _report_option,
    follow_option,
    content_options,
)


@click.command(cls=OrderedFiltersCommand)
@click.argument("locations", nargs=-1, metavar="SRC... DST")
@_copy_options
@with_resolver
async def copy(
    resolver: LocationResolver, locations: tuple[str, ...], report_file: str | None, **options: Any
) -> None:
    """Copy from any location to any other, and read each file back to verify it.

    Run it again to finish after an interruption: what has arrived is left alone.

    A character set is utf-8, ascii, latin-1, ebcdic, nfile, its, or another such as cp1252. Each
    side of a text conversion follows its world's custom unless it is named.
    """
    if len(locations) < 2:
        raise BadRequest("Give a source and then a destination, such as notes.txt store:/alice.")
    request = await open_request(resolver, locations[:-1], locations[-1], **options)
    source, target, policy = request.source, request.target, request.policy
    with reporting(report_file, policy.dry_run, target.location.resumable) as report:
        await request.run(Copy(source, target, policy, report, redirectors=request.redirectors))


@click.command(cls=OrderedFiltersCommand)
@click.argument("src")
@click.argument("dst")
@click.option(
    "--max-delete",
    type=click.IntRange(0),
    metavar="N",
    help="Remove nothing if more than N files would go.",
)
@_copy_options
@with_resolver
async def sync(
    resolver: LocationResolver,
    src: str,
    dst: str,
    max_delete: int | None,
    report_file: str | None,
    **options: Any,
) -> None:
    """Make DST the same as SRC: `copy -r --overwrite`, and then remove what only DST has.

    It removes nothing that is excluded, and nothing at all if anything failed or SRC is empty. Into
    a store with snapshots it first takes one, and prints the command that undoes the sync.
    """
    from gateway.cli.snapshot import undo_snapshot
    from gateway.operations.sync import Safeguards, Sync

    options |= {"recursive": True, "overwrite": options["overwrite"] or not options["new_version"]}
    request = await open_request(resolver, [src], dst, extras=True, **options)
    source, target, policy = request.source, request.target, request.policy
    safeguards = Safeguards(max_delete, await _needed_paths(resolver, source, target))
    async with undo_snapshot(resolver, exact=True) as take_snapshot:
        with reporting(report_file, policy.dry_run, target.location.resumable) as report:
            job = Sync(source, target, policy, report, safeguards, request.redirectors)
            changing = await job.require_safe(request.names[0])
            name = not policy.dry_run and await take_snapshot(
                target.location, changing, report.notice
            )
            if name:
                safeguards.snapshot = (await resolver.open(f"snapshot:{name}:/")).location
            await request.run(job)


async def _needed_paths(
    resolver: LocationResolver, source: Place, target: Place
) -> list[tuple[str, ...]]:
    """Return the paths at the target that the source may be read from."""
    if not isinstance(target.location, Host):
        through_server = not (source.location.features.local and target.location.features.local)
        return [source.path] if through_server else []  # The two may be one tree.
    files: list[object] = [*resolver.host_files]
    if str(source).startswith(("store:", "snapshot:")):
        context = click.get_current_context().find_root().obj
        files += [context.path, *_paths_in(context.config.store.model_dump(serialize_as_any=True))]
    paths = [host_path(str(file)) for file in files]
    return paths + [await target.location.true_path(path) for path in paths]


def _paths_in(setting: object) -> list[Path]:
    if isinstance(setting, dict | list):
        parts = setting.values() if isinstance(setting, dict) else setting
        return [path for part in parts for path in _paths_in(part)]
    return [setting] if isinstance(setting, Path) else []


@dataclass
class Request:
    """What the arguments of `copy`, `sync` or `diff` ask for, with both ends opened."""

    source: Place
    target: Place
    policy: Policy
    names: Names
    only: Selection | None
    into: bool
    """Whether the target was written as a directory, with a final `/`."""
    redirectors: RedirectorChain | None

    async def run(self, job: Copy) -> None:
        if is_directory(self.names[0]):
            await job.tree(self.names[0][-1], self.only)
        elif len(self.names) > 1:
            await job.files(self.names)
        else:
            await job.file(self.names[0], self.source.path[-1], self.into)


async def open_request(
    resolver: LocationResolver,
    sources: Sequence[str],
    destination: str,
    recursive: bool,
    files_from: str | None,
    version: int,
    follow: bool = False,
    writing: bool = True,
    extras: bool = False,
    **choices: Any,
) -> Request:
    """Check a command's options, and open its locations. Raise `BadRequest` for bad usage."""
    policy = _policy(**choices, remove_extras=extras and not version)
    only = None if files_from is None else selection_of(await _lines_of(files_from))
    if only == {}:
        raise BadRequest(f"{files_from} names no files.")
    to_store = destination.lower().startswith("store:")
    resolver.read_only = policy.dry_run or not (writing and to_store)
    origins = [await resolver.open(source) for source in sources]
    target, trail = await resolver.open(destination, own_connection=True, new=writing), None
    if follow:
        start = resolver.redirector_chain()
        followed = [await start.follow(origin) for origin in origins]
        origins, trail = [place for place, _ in followed], followed[0][1]
        target, _ = await resolver.redirector_chain().follow(target)
    source, world = origins[0], target.location.features
    if any(origin.location is not source.location for origin in origins):
        raise BadRequest("All the sources of one copy must be in the same world and server.")
    if not world.versions and policy.clash is Clash.NEW_VERSION:
        raise BadRequest(
            f"--new-version needs a destination with versions, and {world.name} has none."
        )
    names = await sources_of(origins, version)
    _check_sources(origins, [versions[-1] for versions in names], recursive, bool(only))
    if writing and policy.text and world.unix_form and policy.text[1] == TextFormat("nfile"):
        click.echo(_RETURN_WARNING, err=True)
    return Request(source, target, policy, names, only, destination.endswith("/"), trail)


def _policy(
    rules: list[tuple[bool, str]],
    text: bool,
    overwrite: bool = False,
    new_version: bool = False,
    **given: Any,
) -> Policy:
    sides = [(given.pop(f"{side}_charset"), given.pop(f"{side}_lines")) for side in ("from", "to")]
    words = given.pop("from_words"), given.pop("to_words")
    if text or any(map(any, sides)):
        given["text"] = TextFormat(*sides[0]), TextFormat(*sides[1])
    if any(words):
        given["words"] = words[0] or "bits", words[1] or "bits"
    clash = Clash.OVERWRITE if overwrite else Clash.NEW_VERSION if new_version else Clash.REFUSE
    policy = Policy(clash, **given, filters=Filters(rules) if rules else None)
    if overwrite and new_version:
        raise BadRequest(
            "Give --overwrite to replace files or --new-version to keep them, not both."
        )
    if policy.text and policy.words:
        raise BadRequest("One copy converts text or words; make two, with --include and --exclude.")
    if policy.keep_binary and not policy.text:
        raise BadRequest("--keep-binary goes with --text; without that, nothing is converted.")
    return policy


def _check_sources(origins: list[Place], tops: list[Item], recursive: bool, only: bool) -> None:
    for origin, top in zip(origins, tops, strict=True):
        if top.kind is not Kind.DIRECTORY:
            if only:
                raise BadRequest(f"With --files-from, {origin} must be a directory.")
        elif len(tops) > 1:
            raise BadRequest(
                f"{origin} is a directory, so it must be the only source; copy each by itself, or "
                f"give {'' if recursive else '-r and '}the directory above, with no * after it."
            )
        elif not (recursive or only):
            raise BadRequest(f"{origin} is a directory; give -r to copy all that it holds.")


@click.command()
@click.argument("source", metavar="store:/PATH")
@click.argument("directory", metavar="DIR")
@click.option(
    "--format",
    "form",
    type=click.Choice(("directory", "zip", "tar.gz", "tar"), case_sensitive=False),
    default="directory",
    help="Pack the bag into one file, called DIR.",
)
@click.option(
    "--to-versions",
    type=click.Choice(STYLES, case_sensitive=False),
    help="Put every live version in the payload, each under a name of its own.",
)
@_report_option
@with_resolver
async def export(
    resolver: LocationResolver,
    source: str,
    directory: str,
    form: str,
    to_versions: str | None,
    report_file: str | None,
) -> None:
    """Write a tree to a BagIt bag in DIR, with every version and attribute."""
    from gateway.bagit.exporting import export, export_packed

    resolver.read_only = True
    directory, place = _bag_directory(directory), await resolver.open(source)
    store = require_store(place, "An export")
    with reporting(report_file, False, resumable=False) as report:
        if form == "directory":
            await export(store, place.path, directory, report, to_versions)
        else:
            await export_packed(store, place.path, directory, form, report, to_versions)


@click.command("import")
@click.argument("directory", metavar="DIR")
@click.argument("destination", metavar="store:/PATH")
@_dry_run_option
@_overwrite_option
@_report_option
@name_charset_option
@with_resolver
async def import_(
    resolver: LocationResolver,
    directory: str,
    destination: str,
    dry_run: bool,
    overwrite: bool,
    report_file: str | None,
) -> None:
    """Put the contents of a BagIt bag, ours or anyone's, into a directory of the store.

    DIR may be a zip or tar file in which the bag is packed.
    """
    from gateway.bagit.importing import Import

    resolver.read_only = dry_run
    directory, place = _bag_directory(directory), await resolver.open(destination)
    store, status = (
        require_store(place, "An import"),
        await (await resolver.administration()).status(),
    )
    with reporting(report_file, dry_run) as report:
        policy = Policy(Clash.OVERWRITE if overwrite else Clash.REFUSE, dry_run=dry_run)
        job = Import(store, place.path, policy, report)
        await job.run(directory, status.partitions, resolver.name_charset)


async def _lines_of(name: str) -> list[str]:
    path = Path("/dev/stdin" if name == "-" else name)
    return (await read_in_thread(lambda: read_text(path))).split("\n")


def _bag_directory(text: str) -> str:
    if text.lower().startswith("store:") or "://" in text:
        raise BadRequest("A bag is a directory on this host; check the order of the arguments.")
    if text.lower().startswith(("tar:", "zip:")):
        raise BadRequest("Name a packed bag by its file alone; `export --format` makes one.")
    require_host_path(text)
    return text
