"""The report: one HTML page that needs no other file, with its figures and tables saved beside it."""

import base64
from pathlib import Path

import jinja2
from PIL import Image

from dsrf.report import text_tables, wording
from dsrf.report.charts import line_looks, loss_chart, novelty_chart, score_charts
from dsrf.report.content import Content
from dsrf.report.flows import diagnosis_sheets
from dsrf.report.gallery import above_sheet, gallery_sheets, given_sheet
from dsrf.report.panels import Sheet, encode, without_title
from dsrf.report.policy import chunk_sheet
from dsrf.report.summary import choice_sentence
from dsrf.report.transport import transport_sheet
from dsrf.report.verdict import headline, verdict
from dsrf.store.atomic import write_bytes


def write_report(content: Content, folder: Path) -> Path:
    """Write `report.html`, `figures/*.png` and `tables/*.csv` into `folder`, and return the page's path."""
    folder = Path(folder)
    sheets = _draw(content)
    for sheet in sheets:
        sheet.save(folder / "figures" / f"{sheet.name}.png")
    text_tables.save_tables(content, folder / "tables")

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("dsrf.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["data_uri"] = _data_uri
    page = environment.get_template("report.html").render(
        content=content,
        verdict=verdict(content),
        choice_sentence=choice_sentence,
        headline=headline(content),
        sheets={sheet.name: sheet for sheet in sheets},
        tables=text_tables,
        wording=wording,
    )
    path = folder / "report.html"
    write_bytes(path, page.encode(errors="replace"))  # A file's name may hold bytes that are no text.
    return path


def _draw(content: Content) -> list[Sheet]:
    looks = line_looks(content.all_arms())
    sheets = [score_charts(content, looks), loss_chart(content, looks), *diagnosis_sheets(content.diagnoses, looks)]
    if content.samples and content.pictures:
        titled = {f"{samples.model}, {wording.steps(samples.nfe)}": samples for samples in content.samples}
        rows = {title: samples.rows for title, samples in titled.items()}
        # One model's outline over the reference can be read; those of all cannot.
        exported = {title: rows[title] for title, samples in titled.items() if samples.model == content.exported}
        sheets += content.pictures.draw(content.space, rows, exported or rows, content.reference_rows)
        if exported and content.nearest is not None and content.reference_rows is not None:
            sheets += gallery_sheets(*next(iter(exported.items())), content.reference_rows, content.nearest)
        if content.reconstructions is not None and content.reference_rows is not None:
            sheets.append(
                above_sheet("reconstructions", "real images", content.reference_rows, content.reconstructions)
            )
        if exported and content.sources is not None and content.source_space and content.space:
            sheets.append(
                transport_sheet(content.source_space, content.sources, content.space, next(iter(exported.values())))
            )
        if exported and content.partners:
            sheets.append(given_sheet(*content.partners, next(iter(exported.values()))))
    if content.policy:
        sheets.append(chunk_sheet(content.policy))
    if content.novelty:
        sheets.append(novelty_chart(content.novelty))
    return [sheet for sheet in sheets if sheet]


def _data_uri(panel: Image.Image, sheet: Sheet) -> str:
    """The page sets titles as text, which stays legible on a phone and has the browser's fonts for any script."""
    form = "png" if sheet.name == "samples" or not sheet.titled else "jpeg"
    content = encode(without_title(panel) if sheet.titled else panel, form)
    return f"data:image/{form};base64,{base64.b64encode(content).decode()}"
