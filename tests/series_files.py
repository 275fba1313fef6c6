"""Writing small files for the readers, and comparing what comes back."""

import datetime as dt
import io
import textwrap
import zipfile

import xlsxwriter

import hppjax as hpp


def write(path, content):
    """Text loses its indentation."""
    is_text = isinstance(content, str)
    path.write_bytes(textwrap.dedent(content).lstrip("\n").encode() if is_text else content)
    return path


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def workbook(sheets):
    buffer = io.BytesIO()
    options = {"in_memory": True, "default_date_format": "yyyy-mm-dd hh:mm"}
    with xlsxwriter.Workbook(buffer, options) as book:
        clock = book.add_format({"num_format": "hh:mm"})
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for i, row in enumerate(rows):
                for j, cell in enumerate(row):
                    sheet.write(i, j, cell, *[clock] * isinstance(cell, dt.time))
    return buffer.getvalue()


def steps(first_utc, minutes, values):
    """The rows of an evenly spaced series."""
    first = dt.datetime.fromisoformat(first_utc).replace(tzinfo=dt.UTC)
    return [(first + i * dt.timedelta(minutes=minutes), value) for i, value in enumerate(values)]


def rows_read(path, content, *arguments, **options):
    return hpp.read_series(write(path, content), *arguments, **options).rows()
