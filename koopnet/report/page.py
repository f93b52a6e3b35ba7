"""``report.html``: one file that needs no network and runs no script."""

import base64
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import yaml

from koopnet.report.figure import Plot
from koopnet.report.tables import Table
from koopnet.runtime.version import __version__
from koopnet.storage.files import write_atomically

Sections = dict[str, Sequence[Table | Plot]]


def write_report(
    folder: Path, title: str, answer: Sequence[str], sections: Sections, records: Mapping[str, Any]
) -> Path:
    """Write the page, and each of its figures to ``figures/`` as PDF and CSV."""
    parts = []
    for heading, items in sections.items():
        plots = [item for item in items if isinstance(item, Plot)]
        for plot in plots:
            plot.save(folder / "figures")
        images = [(plot, base64.b64encode(plot.png).decode()) for plot in plots]
        if items:
            parts.append((heading, [item for item in items if isinstance(item, Table)], images))

    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    dump = partial(yaml.safe_dump, allow_unicode=True, sort_keys=False)
    texts = {name: dump(record) for name, record in records.items() if record}
    page = jinja2.Template(source, autoescape=True, trim_blocks=True).render(
        title=title, answer=answer, sections=parts, records=texts, version=__version__
    )
    write_atomically(folder / "report.html", page)
    return folder / "report.html"
