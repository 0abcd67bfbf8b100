"""Any other method: its own tables, charts and paragraph, with labels in place of term names."""

from msgspec.structs import replace

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis, if_added_afterwards
from sitefit._manuscript.document import Figure, Paragraph, ReportPart, Row, Table
from sitefit._manuscript.labels import capitalised
from sitefit._shown.captions import IS_ROUNDED
from sitefit_methods.reporting import HOW_ROUNDED, IS_INTERIM
from sitefit_protocol.outcome import Cell, Chart

_MOST_ROWS = 500
_MOST_COLUMNS = 6  # beside each other on a page


def part(analysis: Analysis) -> ReportPart:
    outcome, words = analysis.outcome, column_words(analysis)
    # The report has one paragraph on the rounding of all its analyses.
    headline = [line for line in outcome.headline if line not in (IS_ROUNDED, IS_INTERIM)]
    methods = outcome.methods_text.replace(f" {HOW_ROUNDED}", "")
    exhibits: list[Table | Figure] = []
    for number, grid in enumerate(outcome.tables.values()):
        notes = [_sentences(headline)] * bool(headline and not number)
        if len(grid.index) > _MOST_ROWS:
            notes.append(f"These are the first {_MOST_ROWS} of {len(grid.index):,} rows.")
        for start in range(0, len(grid.columns), _MOST_COLUMNS):
            chosen = slice(start, start + _MOST_COLUMNS)
            rows = [
                Row(words.get(name, name), [*map(_text, row[chosen])])
                for name, row in zip(grid.index[:_MOST_ROWS], grid.rows, strict=False)
            ]
            title = analysis.heading(grid.title) if not number else analysis.named(grid.title)
            header = [*map(capitalised, [grid.index_name, *grid.columns[chosen]])]
            exhibits.append(Table(title + ", continued" * bool(start), header, rows, notes=notes))
    exhibits += [
        Figure(analysis.named(chart.title), relabelled(chart, words))
        for chart in outcome.charts.values()
    ]
    later = if_added_afterwards(analysis.task)
    return ReportPart([analysis.name], exhibits, [Paragraph("", methods + later)])


def column_words(analysis: Analysis) -> dict[str, str]:
    design = analysis.formula.design
    words: dict[str, str] = {}
    for term in design.terms if design else ():
        variable, first = term.parts[0].variable, term.parts[0].first_level
        title = analysis.labels.title(variable)
        if len(term.parts) == 1 and variable.is_categorical:
            levels = analysis.labels.levels(variable)[first:]
            words |= {
                name: f"{title}: {each}" for name, each in zip(term.names, levels, strict=True)
            }
        elif len(term.parts) == term.width == 1:
            words[term.names[0]] = title
    return words


def relabelled(chart: Chart, words: dict[str, str]) -> Chart:
    series = [
        replace(
            each,
            label=words.get(each.label, each.label),
            x=[words.get(x, x) if isinstance(x, str) else x for x in each.x],
        )
        for each in chart.series
    ]
    return replace(chart, title="", series=series)


def _sentences(lines: list[str]) -> str:
    return " ".join(line.removesuffix(".") + "." for line in lines).replace("`", "")


def _text(cell: Cell) -> str:
    return cell if isinstance(cell, str) else "" if cell is None else numbers.short(cell)
