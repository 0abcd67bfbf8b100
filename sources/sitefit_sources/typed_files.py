"""What files that state their own columns and types share."""

from collections.abc import Sequence

from sitefit_sources.settings import FileSettings
from sitefit_sources.table import Chunk, Column, SourceTable
from sitefit_sources.text import Cell


class TypedFile(SourceTable):
    def __init__(self, name: str, stored: list[str], columns: list[Column], settings: FileSettings):
        super().__init__(name, columns, settings)
        self.date_order = settings.dates
        self._stored = stored  # the names exactly as the file has them
        self._id = self.id_column(settings.id)

    def _names(self, columns: Sequence[Column]) -> list[str]:
        """At least one, so that rows can be counted."""
        wanted = [*columns, self._id] if self._id else columns
        return list(dict.fromkeys(self._stored[c.position] for c in wanted)) or self._stored[:1]

    def _chunk(self, done: int, cells: dict[str, list[Cell]], columns: Sequence[Column]) -> Chunk:
        rows = len(next(iter(cells.values())))
        return Chunk(
            range(done + 1, done + 1 + rows),
            [cells[self._stored[column.position]] for column in columns],
            cells[self._stored[self._id.position]] if self._id else None,
        )
