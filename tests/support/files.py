"""Reads bytes as an import would."""

import pytest

from potec.errors import InvalidInputError
from potec_trainer.ingest.formats.options import ReadOptions
from potec_trainer.ingest.formats.reading import read_records
from potec_trainer.ingest.formats.rows import BadRow


class Files:
    def __init__(self, folder):
        self.path = folder / "input"  # no suffix: the content must tell

    def rows(self, content, kind="logs", **options):
        """Each row's line and record, bad or good."""
        self.path.write_bytes(content.encode() if isinstance(content, str) else content)
        reading = read_records(self.path, kind, ReadOptions(**options))
        self.report = reading.report
        return [(line, record) for line, _, record in reading]

    def records(self, content, kind="logs", **options):
        rows = self.rows(content, kind, **options)
        assert not [row for row in rows if isinstance(row[1], BadRow)]
        return [record for _, record in rows]

    def faults(self, content, kind="logs", **options):
        return [(line, row) for line, row in self.rows(content, kind, **options) if isinstance(row, BadRow)]

    def refusal(self, content, kind="logs", **options):
        with pytest.raises(InvalidInputError) as caught:
            self.rows(content, kind, **options)
        return str(caught.value)

    @property
    def account(self):
        return str(self.report)
