"""Writing a log or a spreadsheet, and reading it back."""

import io
import zipfile
from xml.sax.saxutils import escape

from bms_daemon.offline.logs import LogOptions, open_log


def written(folder, content):
    (path := folder / "log").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return path


def read(folder, content, *columns, **options):
    """The samples, and the account of them."""
    log = open_log(written(folder, content), LogOptions(columns, **options))
    return [row.sample for row in log.rows()], log.account


def lines(*rows):
    return "".join(f"{row if isinstance(row, str) else ','.join(map(str, row))}\n" for row in rows)


def xlsx(**sheets):
    """Each sheet is a list of rows, or a dict of cells. A 1-tuple is a date, as a day number."""

    def cell(place, value):
        if isinstance(value, str):
            return f'<c r="{place}" t="inlineStr"><is><t>{escape(value)}</t></is></c>'
        style, number = (' s="1"', value[0]) if isinstance(value, tuple) else ("", value)
        return f'<c r="{place}"{style}><v>{number}</v></c>'

    parts, names, links = {}, "", ""
    for number, (name, rows) in enumerate(sheets.items(), start=1):
        if isinstance(rows, list):
            rows = {
                f"{chr(65 + x)}{y}": v for y, row in enumerate(rows, 1) for x, v in enumerate(row)
            }
        body = "".join(f"<row>{cell(*item)}</row>" for item in rows.items())
        parts[f"xl/worksheets/{number}.xml"] = (
            f"<worksheet><sheetData>{body}</sheetData></worksheet>"
        )
        names += f'<sheet name="{name}" sheetId="{number}" r:id="r{number}"/>'
        links += _link(f"r{number}", "worksheet", f"worksheets/{number}.xml")
    parts |= {
        "_rels/.rels": f"<Relationships>{_link('r', 'officeDocument', 'xl/workbook.xml')}"
        "</Relationships>",
        "xl/workbook.xml": f'<workbook xmlns:r="{_KINDS}"><sheets>{names}</sheets></workbook>',
        "xl/_rels/workbook.xml.rels": f"<Relationships>{links}</Relationships>",
        "xl/styles.xml": '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/></cellXfs>'
        "</styleSheet>",
    }
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in parts.items():
            archive.writestr(name, text)
    return data.getvalue()


_KINDS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def _link(name, kind, target):
    return f'<Relationship Id="{name}" Type="{_KINDS}/{kind}" Target="{target}"/>'
