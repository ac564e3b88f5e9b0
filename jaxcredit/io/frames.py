"""Writing a table as CSV or a workbook, in which text stays text."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcredit.io.files import as_text, atomic

if TYPE_CHECKING:
    import pandas as pd


def _workbook(path: Path, frame: "pd.DataFrame") -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return None if value != value else value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value))
        text.data_type = "s"
        return text

    for row in (frame.columns, *frame.itertuples(index=False)):
        sheet.append([cell(value) for value in row])
    book.save(path)


def save_frame(path: Path, frame: "pd.DataFrame") -> None:
    with atomic(path) as temporary:
        if path.suffix.lower() == ".xlsx":
            _workbook(temporary, frame)
        else:
            frame.map(lambda x: as_text(x) if isinstance(x, str) else x).rename(columns=as_text).to_csv(
                temporary, index=False
            )
