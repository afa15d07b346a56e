"""The `subject` and `exclude_seen` of imported logs."""

import pytest

from potec.errors import InvalidInputError
from potec.store import logs
from potec.store.database import open_database
from potec_trainer.ingest.events import import_events
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.logs import import_logs
from potec_trainer.ingest.source import FileSource
from potec_trainer.ingest.staging import ImportOptions
from tests.support.storing import import_records, log, source, stored, write_lines


@pytest.fixture
def run(sqlite_url, tmp_path):
    """Imports the lines, and gives the stored logs and the messages."""

    def run(lines, **flags):
        told = []
        file = FileSource(write_lines(tmp_path / "logs", lines), "logs", ReadOptions(**flags))
        with open_database(sqlite_url) as db:
            import_logs(db, [file], ImportOptions(tell=told.append))
            return stored(db), "\n".join(told)

    return run


@pytest.mark.parametrize(
    ("column", "value", "flags", "is_subject", "message"),
    [
        ("user_id", "u1", {}, False, "context: 'user_id'"),
        ("user_id", "u1", {"subject_column": "user_id"}, True, "subject: column 'user_id'"),
        ("subject", "u1", {}, True, "pass --features subject"),
        ("subject", "maths", {"features": ("subject",)}, False, "context: 'subject'"),
        ("Subject", "Half price today", {}, False, "pass --subject-column"),
    ],
)
def test_a_column_is_the_subject_or_a_feature_and_the_import_says_which(run, column, value, flags, is_subject, message):
    (found,), told = run([f"{column},action,reward,propensity", f"{value},a,1,0.5"], **flags)
    assert (found.subject, found.context) == ((value, {}) if is_subject else (None, {column: value}))
    assert logs.as_record(found).get("subject") == found.subject
    assert message in told
    assert ("a subject and no time" in told) == is_subject


def test_exclude_seen_leaves_out_the_earlier_events_but_never_the_chosen_action(db, tmp_path):
    seen = [{"subject": "u", "action": action, "time": time} for time, action in enumerate(["x", "a0", "y", "z"], 1)]
    import_events(db, [source(tmp_path, seen, "events")])
    asked = {"subject": "u", "exclude_seen": True}
    records = [log(time=4, exclude=["w"], **asked), log(time=1, **asked), log(time=4, subject="u", exclude_seen=False)]
    import_records(db, tmp_path, records)
    assert [logs.as_record(found).get("exclude") for found in stored(db)] == [["w", "x", "y"], None, None]


def test_exclude_seen_without_events_or_a_subject_is_not_silent(run):
    header = "subject,action,reward,propensity,exclude_seen"
    assert "import the events first" in run([header, "u,a,1,0.5,TRUE"])[1]
    with pytest.raises(InvalidInputError, match="exclude_seen needs a subject"):
        run([log(exclude_seen=True)])


@pytest.mark.parametrize("header", ["user_id,item_id", "CustomerID,StockCode"])
def test_a_table_of_events_is_pointed_to_its_command(run, header):
    with pytest.raises(InvalidInputError, match="potec import events"):
        run([header, "u,a"])
