"""`potec import`"""

import dataclasses
import gc
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import orjson
import typer

from potec.errors import InvalidInputError
from potec.records import DEFAULT_SCENARIO
from potec_cli.file_flags import with_file_flags
from potec_cli.scenario_flag import ScenarioName, open_scenario
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.rows import Kind

if TYPE_CHECKING:
    from potec_trainer.ingest.source import Source
    from potec_trainer.ingest.staging import Counts, ImportOptions

app = typer.Typer()
group = typer.Typer(
    help="Store actions, events, logs or rewards from files or from another database, or undo that.",
    no_args_is_help=True,
)
app.add_typer(group, name="import")

_SQL = "Another database"
_MISSING = "Missing values"
Files = Annotated[list[str] | None, typer.Argument(help="One file or several; - is standard input.", metavar="FILE...")]
AsJson = Annotated[bool, typer.Option("--json", help="Print the counts as one JSON object.")]
Skip = Annotated[bool, typer.Option("--skip-invalid", help="Store the good rows, and write the bad ones to a file.")]
Rejected = Annotated[Path | None, typer.Option(help="That file. Default: NAME.rejected.jsonl.", metavar="FILE")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show how the input is read, and store nothing.")]
FromSql = Annotated[str | None, typer.Option(help="Its SQLAlchemy URL.", metavar="URL", rich_help_panel=_SQL)]
Query = Annotated[str | None, typer.Option(help="The SELECT that gives the rows.", metavar="SQL", rich_help_panel=_SQL)]
Cursor = Annotated[
    str | None,
    typer.Option(
        help="A column that rises with new rows; a later run reads on from it.", metavar="COLUMN", rich_help_panel=_SQL
    ),
]


@group.callback()
def _collect_garbage_seldom() -> None:
    gc.set_threshold(200_000)  # Rows make many objects and no cycles, so frequent collections are wasted.


@group.command()
@with_file_flags("actions")
def actions(
    options: ReadOptions,
    files: Files = None,
    replace: Annotated[bool, typer.Option("--replace", help="Also retire every action that is not given.")] = False,
    merge: Annotated[
        bool, typer.Option("--merge", help="Change only the given features of stored actions; null removes one.")
    ] = False,
    as_json: AsJson = False,
    skip_invalid: Skip = False,
    rejected: Rejected = None,
    dry_run: DryRun = False,
    from_sql: FromSql = None,
    query: Query = None,
) -> None:
    """Add to or update the catalogue."""
    from potec.settings import load_settings
    from potec.store.database import open_database, open_for_dry_run
    from potec_trainer.ingest.actions import import_actions

    sources = _sources("actions", options, files, from_sql, query, None)
    import_options = _import_options(files, skip_invalid, rejected, dry_run)
    with (open_for_dry_run if dry_run else open_database)(load_settings().database_url) as db:
        counts, outcome = import_actions(db, sources, import_options, replace=replace, merge=merge)
    _report(counts, "actions", as_json, dry_run, updated=outcome.updated, retired=outcome.retired)


@group.command()
@with_file_flags("events")
def events(
    options: ReadOptions,
    files: Files = None,
    as_json: AsJson = False,
    skip_invalid: Skip = False,
    rejected: Rejected = None,
    dry_run: DryRun = False,
    from_sql: FromSql = None,
    query: Query = None,
    cursor_column: Cursor = None,
) -> None:
    """Store who viewed, bought or rated what, all or nothing. Events that are stored already are not stored again."""
    from potec.settings import load_settings
    from potec.store import scenarios
    from potec.store.attribution import Attribution
    from potec.store.database import open_database, open_for_dry_run
    from potec_trainer.ingest.events import import_events

    sources = _sources("events", options, files, from_sql, query, cursor_column)
    import_options = _import_options(files, skip_invalid, rejected, dry_run)
    settings = load_settings()
    with (open_for_dry_run if dry_run else open_database)(settings.database_url) as db:
        attribution = Attribution.of(scenarios.listing(db, settings))
        counts = import_events(db, sources, import_options, attribution=attribution)
    _report(counts, "events", as_json, dry_run)


@group.command()
@with_file_flags("logs")
def logs(
    options: ReadOptions,
    files: Files = None,
    as_json: AsJson = False,
    skip_invalid: Skip = False,
    rejected: Rejected = None,
    dry_run: DryRun = False,
    propensities: Annotated[
        Literal["uniform", "estimated"] | None,
        typer.Option(
            help="For rows without one: the actions were chosen at random, or estimate them.", rich_help_panel=_MISSING
        ),
    ] = None,
    action_count: Annotated[
        int | None,
        typer.Option(
            min=1, help="How many actions a uniform logging policy had.", metavar="N", rich_help_panel=_MISSING
        ),
    ] = None,
    rewards_later: Annotated[
        bool,
        typer.Option(
            "--rewards-later",
            help="A row with a blank reward, or none, takes the default reward until one is imported.",
            rich_help_panel=_MISSING,
        ),
    ] = False,
    position_base: Annotated[
        int | None,
        typer.Option(min=0, max=1, help="What positions count from.", metavar="0|1", rich_help_panel="Columns"),
    ] = None,
    from_sql: FromSql = None,
    query: Query = None,
    cursor_column: Cursor = None,
    scenario: Annotated[str, typer.Option(metavar="NAME", help="Of the rows that name none.")] = DEFAULT_SCENARIO,
) -> None:
    """Store logged decisions, all or nothing. Rows that were imported before are not stored again."""
    from potec.settings import load_settings
    from potec.store import scenarios
    from potec.store.database import open_database, open_for_dry_run
    from potec_trainer.ingest.logs import MissingValues, import_logs

    if action_count is not None and propensities != "uniform":
        raise InvalidInputError("--action-count goes with --propensities uniform.")
    _sources("logs", options, files, from_sql, query, cursor_column)  # Bad flags must not create a database.
    import_options = _import_options(files, skip_invalid, rejected, dry_run)
    missing = MissingValues(propensities, action_count, rewards_later)
    settings = load_settings()
    with (open_for_dry_run if dry_run else open_database)(settings.database_url) as shared:
        db = shared.for_scenario(scenario)
        scenarios.get(db, settings)  # It refuses an unknown one.
        options = dataclasses.replace(options, has_scenarios=len(scenarios.names(db)) > 1)
        sources = _sources("logs", options, files, from_sql, query, cursor_column)
        counts = import_logs(db, sources, import_options, missing, position_base=position_base)
    _report(counts, "logs", as_json, dry_run)


@group.command()
@with_file_flags("rewards")
def rewards(
    options: ReadOptions,
    files: Files = None,
    as_json: AsJson = False,
    skip_invalid: Skip = False,
    rejected: Rejected = None,
    dry_run: DryRun = False,
    from_sql: FromSql = None,
    query: Query = None,
    cursor_column: Cursor = None,
    scenario: ScenarioName = DEFAULT_SCENARIO,
) -> None:
    """Store outcomes that came late, by their decision's id."""
    from potec.store.logs import RewardRules
    from potec_trainer.ingest.rewards import import_rewards

    sources = _sources("rewards", options, files, from_sql, query, cursor_column)
    import_options = _import_options(files, skip_invalid, rejected, dry_run)
    with open_scenario(scenario) as (db, chosen):
        counts = import_rewards(db, sources, RewardRules.of(chosen.settings), import_options)
    _report(counts, "rewards", as_json, dry_run)


@group.command("list")
def list_imports(as_json: Annotated[bool, typer.Option("--json", help="Print one JSON array.")] = False) -> None:
    """List the imports that stored something, newest first."""
    from potec import wording
    from potec.settings import load_settings
    from potec.store import import_history
    from potec.store.database import open_database

    with open_database(load_settings().database_url, create=False) as db:
        entries = import_history.listing(db)
    if as_json:
        fields = ("number", "kind", "source", "stored", "undoing")
        records = [{name: getattr(e, name) for name in fields} | {"time": wording.moment(e.time)} for e in entries]
        typer.echo(orjson.dumps(records))
        return
    rows = [["number", "time", "kind", "stored", "source"]]
    for entry in entries:
        stored = "unknown" if entry.stored is None else f"{entry.stored:,}"
        interrupted = " (partly undone; run the undo again)" if entry.undoing else ""
        source = (entry.source or "unknown") + interrupted
        rows.append([str(entry.number), wording.moment(entry.time), entry.kind, stored, source])
    typer.echo(wording.table(rows) if entries else "No import has stored anything.")


@group.command()
def undo(
    number: Annotated[int, typer.Argument(help="As the import or `potec import list` printed it.", metavar="NUMBER")],
    with_later: Annotated[bool, typer.Option("--with-later", help="Also undo the imports that build on it.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Say what would be removed, and remove nothing.")] = False,
) -> None:
    """Remove what one import stored, so that its input can be imported afresh."""
    from potec.settings import load_settings
    from potec.store import import_history, models, scenarios
    from potec.store.database import open_database

    with open_database(load_settings().database_url, create=False) as db:
        undone = import_history.undo(db, number, with_later=with_later, dry_run=dry_run)
        has_models = any(models.listing(db.for_scenario(name), 1) for name in scenarios.names(db))
    for entry in undone:
        what = "changes to the catalogue" if entry.kind == "actions" else entry.kind
        start = "Nothing was removed. An undo would remove" if dry_run else "Removed"
        typer.echo(f"{start} the {what} of import {entry.number} ({entry.removed:,}).")
        if entry.kept_rewards:
            typer.echo(
                f"Rewards that came for them separately ({entry.kept_rewards:,}) are kept, "
                "and count again once decisions with the same ids are imported."
            )
    if not undone:
        typer.echo(f"Import {number} stored nothing.")
    elif has_models and not dry_run:
        typer.echo("A model that was trained since keeps what it learned. Run `potec train` once the data is right.")


def _sources(
    kind: Kind, options: ReadOptions, files: list[str] | None, url: str | None, query: str | None, cursor: str | None
) -> "list[Source]":
    if files and not (url or query or cursor):
        from potec_trainer.ingest.source import FileSource

        return [FileSource(path, kind, options) for path in files]
    if url and query and not files:
        from potec_trainer.ingest.query import QuerySource

        return [QuerySource(url, query, cursor, kind, options)]
    raise InvalidInputError("Give either files (- is standard input), or --from-sql together with --query.")


def _import_options(
    files: list[str] | None, skip_invalid: bool, rejected: Path | None, dry_run: bool
) -> "ImportOptions":
    from potec_trainer.ingest.staging import ImportOptions

    if rejected is not None and not skip_invalid:
        raise InvalidInputError("--rejected goes with --skip-invalid.")
    if rejected is not None and rejected.resolve() in [Path(path).resolve() for path in files or ()]:
        raise InvalidInputError(f"--rejected would overwrite the input {rejected}. Name another file.")
    return ImportOptions(skip_invalid, rejected, dry_run, _tell, _progress)


def _tell(message: str) -> None:
    _show_status("")
    typer.echo(message, err=True)


def _progress(step: str, rows: int) -> None:
    _show_status(f"{step} {rows:,} rows")


def _show_status(line: str) -> None:
    """Writes over the line that was written last."""
    if sys.stderr.isatty():
        typer.echo(f"\r{line:40}\r", err=True, nl=False)


def _report(counts: "Counts", kind: Kind, as_json: bool, dry_run: bool, **more: int) -> None:
    _show_status("")
    others = {**more, "duplicates": counts.duplicates, "rejected": counts.rejected}
    if counts.conflicts:
        others["conflicts"] = counts.conflicts
    if as_json:
        preview = {"dry_run": True, "sample": counts.sample} if dry_run else {}
        typer.echo(orjson.dumps({"imported": counts.imported} | others | preview, default=str))
    else:
        _report_in_words(counts, kind, others, dry_run)
    if counts.number is not None:
        _tell(f"To take this back, run `potec import undo {counts.number}`.")
    elif counts.duplicates > counts.conflicts and not counts.imported and kind != "actions":
        _tell("These rows are known. To read them with other flags, undo their import first; see `potec import list`.")
    if counts.all_skipped:
        further = len(counts.all_skipped) - 1
        names = counts.all_skipped[0] + (f" and of {further:,} more files" if further else "")
        raise InvalidInputError(
            f"Every row of {names} was skipped or rejected, for the reasons above. Check the input and the flags."
        )


def _report_in_words(counts: "Counts", kind: Kind, others: dict[str, int], dry_run: bool) -> None:
    for record in counts.sample if dry_run else ():
        typer.echo(orjson.dumps(record, default=str))
    rest = ", ".join(f"{name}: {count:,}" for name, count in others.items())
    start = "Nothing was stored. An import would store" if dry_run else "Imported"
    typer.echo(f"{start} {counts.imported:,} {kind.removesuffix('s') if counts.imported == 1 else kind} ({rest}).")
