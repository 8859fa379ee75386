"""What a user is told to do where a list of links leaves its reading open."""

from overlay.model.files.table import Row, Table

NAME_THE_COLUMNS = "head the columns of the two ends source and target"


def note_first_link(table: Table, row: Row) -> None:
    table.source.note(
        row.line, f"read {row.shown} as a link; if it is a title or a header, start it with #"
    )
