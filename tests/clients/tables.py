"""Made-up closes, and workbooks."""

import io

import numpy as np
import openpyxl

DAYS = [day.item() for day in np.busday_offset("2027-01-04", np.arange(121))]
CLOSES = (100 * np.exp(np.random.default_rng(0).normal(0, 0.012, len(DAYS)).cumsum())).round(2).tolist()


def table(*columns, days=DAYS):
    """Of the assets A, B and so on. None is a gap."""
    rows = [["date", *"ABC"[: len(columns)]], *zip(days, *columns, strict=True)]
    return "".join(",".join("" if cell is None else str(cell) for cell in row) + "\n" for row in rows)


def workbook(**sheets):
    """Each sheet is a list of rows, or a dict of cells by their references."""
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, content in sheets.items():
        sheet = book.create_sheet(name)
        for key in content:
            if isinstance(content, dict):
                sheet[key] = content[key]
            else:
                sheet.append(key)
    book.save(file)
    return file.getvalue()
