"""Lists of links. They have no signature, so each must show that it is nothing else."""

from overlay.model.files.table import Row, Table

NAME_THE_COLUMNS = "head the columns of the two ends source and target"
"""What a user is told to do where a list leaves its reading open."""


def note_first_link(table: Table, row: Row) -> None:
    table.source.note(
        row.line, f"read {row.shown} as a link; if it is a title or a header, start it with #"
    )
