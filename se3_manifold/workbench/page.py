"""The parts that the replay reports are made of. A report is one file that opens offline."""

import re
from collections.abc import Iterable
from html import escape
from pathlib import Path

from se3_manifold.fusion.status import ERROR, OK, WARNING
from se3_manifold.io.text import replacing
from se3_manifold.workbench.findings import Finding

_HEADLINES = {OK: 'No problem was found.', WARNING: 'The run needs a look.', ERROR: 'The run needs a look.'}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; overflow-wrap: break-word;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; } h2 { font-size: 1.2rem; margin-top: 2.2rem; } h3 { font-size: 1rem; margin-bottom: 0; }
svg { width: 100%; height: auto; } .note { color: #555; font-size: .9rem; }
.verdict { padding: .8rem 1rem; border-left: 5px solid; }
.level { padding: 0 .4rem; border-left: 3px solid; font-size: .85rem; }
.ok { border-color: #1baf7a; background: #eefaf5; } .info { border-color: #8a8a85; background: #f3f3f1; }
.warning { border-color: #eb8a34; background: #fdf4ea; } .error { border-color: #e34948; background: #fdeeee; }
ul { list-style: none; padding: 0; } li { margin: .3rem 0; } code { background: #f3f3f1; font-size: .9em; }
.table { overflow-x: auto; } .whole, .level { white-space: nowrap; }
table { border-collapse: collapse; width: 100%; font-size: .92rem; }
th, td { text-align: left; padding: .3rem .6rem; border-bottom: 1px solid #ddd; vertical-align: top; }
"""


def prose(text: str) -> str:
    """Escaped, with what stands between backticks set as code."""
    return re.sub('`([^`]+)`', r'<code>\1</code>', escape(text))


def note(text: str) -> str:
    return f'<p class="note">{prose(text)}</p>'


def table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> str:
    """The cells are HTML. A table that is too wide scrolls, so that no name has to be broken."""

    def row(cells: Iterable[str], tag: str) -> str:
        return '<tr>' + ''.join(f'<{tag}>{cell}</{tag}>' for cell in cells) + '</tr>'

    return f'<div class="table"><table>{row(header, "th")}{"".join(row(cells, "td") for cells in rows)}</table></div>'


def unbroken(parts: Iterable[str]) -> str:
    return ', '.join(f'<span class="whole">{escape(part)}</span>' for part in parts)


def level(name: str) -> str:
    return f'<span class="level {name}">{name}</span>'


def verdict(worst: str, text: str, findings: Iterable[Finding]) -> str:
    items = ''.join(f'<li>{level(finding.level)} {prose(finding.text)}</li>' for finding in findings)
    return (
        f'<p class="verdict {worst}">Verdict: {worst}. <strong>{_HEADLINES[worst]}</strong> {escape(text)}</p>'
        f'<ul>{items}</ul>'
    )


def write(path: Path, title: str, body: str) -> None:
    with replacing(path) as out:
        out.write(
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            '<meta http-equiv="Content-Security-Policy" content="default-src \'none\'; style-src \'unsafe-inline\'">'
            f'<title>{escape(title)}</title><style>{_STYLE}</style></head><body><h1>Replay of {escape(title)}</h1>'
            f'{body}</body></html>\n'
        )
