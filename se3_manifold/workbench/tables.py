"""CSV files with users' text in them."""

from collections.abc import Iterable

_FORMULA_STARTS = ('=', '+', '-', '@', '\t', '\r')


def text_cell(text: str) -> str:
    """Quoted if need be, and with an apostrophe before what a spreadsheet would run as a formula."""
    text = text.encode(errors='replace').decode().replace('\0', '\ufffd')
    if text.lstrip(' ').startswith(_FORMULA_STARTS):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',"\r\n') else text


def csv_line(cells: Iterable[str]) -> str:
    return ','.join(cells) + '\n'
