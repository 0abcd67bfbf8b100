"""What a mapping makes of each variable, for a steward who is choosing one.

An extract stops at its first problem. This reads the source once, with the same readers, and goes
on. Each variable gets its own values, problem and summary, and suggestions where its rule fails.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, suppress

from msgspec.structs import replace

from sitefit_protocol.errors import DataError, SitefitError, advice_of
from sitefit_protocol.sources import ColumnRule, Field, Mapping, Survey, VariableSurvey
from sitefit_sources import suggestions
from sitefit_sources.interface import Wanted
from sitefit_sources.mapping import check_rows, check_rule, in_study_unit
from sitefit_sources.table import (
    Bulk,
    Chunk,
    Column,
    NotPlain,
    SourceTable,
    quickly_or_else_carefully,
)
from sitefit_sources.tallies import Tally, tally_for
from sitefit_sources.text import show

Opener = Callable[[], AbstractContextManager[SourceTable]]
Found = dict[str, VariableSurvey]


def survey_source(open_table: Opener, wanted: Sequence[Wanted], mapping: Mapping) -> Survey:
    """Raises only if the source as a whole cannot be read."""
    given = {each.need.name: mapping.get(each.need.name, ColumnRule()) for each in wanted}

    def first_pass(quickly: bool) -> tuple[tuple[Field, ...], Mapping, int, Found | None]:
        """It finds nothing if the rows have a fault that no one variable can be blamed for."""
        with open_table() as table:
            fields, rules = table.fields(), _with_suggested_columns(table, wanted, given)
            with suppress(SitefitError):
                return fields, rules, *_follow(table, wanted, rules, quickly=quickly)
        return fields, rules, 0, None

    fields, rules, rows, found = quickly_or_else_carefully(first_pass)
    if found is None:
        with open_table() as table:
            rows, _ = _follow(table, [], rules)
        found = _follow_apart(open_table, wanted, rules)

    def marked(made: VariableSurvey, rule: ColumnRule) -> VariableSurvey:
        is_guessed = (made.rule.column, made.rule.unit) != (rule.column, rule.unit)
        return replace(made, is_suggested=made.is_suggested or is_guessed)

    return Survey(
        fields=fields, rows=rows, variables={n: marked(found[n], given[n]) for n in given}
    )


def _follow_apart(open_table: Opener, wanted: Sequence[Wanted], rules: Mapping) -> Found:
    """Finds by halves which columns the source itself refuses, such as one with several values."""
    found: Found = {}
    for half in filter(None, (wanted[: len(wanted) // 2], wanted[len(wanted) // 2 :])):
        try:
            with open_table() as table:
                found |= _follow(table, half, rules)[1]
        except SitefitError as error:
            if half[1:]:
                found |= _follow_apart(open_table, half, rules)
            else:
                name, problem = half[0].need.name, (error.cause, advice_of(error))
                column = rules[name].column or name
                found[name] = VariableSurvey(rule=rules[name], column=column, problem=problem)
    return found


def _follow(
    table: SourceTable, wanted: Sequence[Wanted], rules: Mapping, *, quickly: bool = False
) -> tuple[int, Found]:
    """One pass over the rows, which it counts.

    With `quickly` it may raise NotPlain, and the table must then be opened again.
    """
    found: Found = {}
    tallies: dict[str, Tally] = {}
    for each in wanted:
        name = each.need.name
        try:
            if rules[name].recorded:
                tallies[name] = _tally(table, each, rules[name])
            else:
                check_rule(each.need, rules[name])
                found[name] = VariableSurvey(rule=rules[name])
        except SitefitError as error:
            found[name] = VariableSurvey(rule=rules[name], problem=(error.cause, advice_of(error)))

    readers = [reader for tally in tallies.values() for reader in tally.readers]
    bulk = table.in_bulk(readers) if quickly and readers else None
    try:
        chunks = bulk or table.chunks([reader.column for reader in readers])
        rows = _feed(table, chunks, [*tallies.values()])
    except SitefitError:
        if bulk:  # the careful path words the fault, and knows which one comes first
            raise NotPlain from None
        raise
    if bulk and any(tally.error for tally in tallies.values()):
        raise NotPlain
    return rows, found | {name: tally.finish() for name, tally in tallies.items()}


def _feed(table: SourceTable, chunks: Iterable[Chunk | Bulk], tallies: Sequence[Tally]) -> int:
    rows = 0
    for chunk in chunks:
        rows += len(chunk.places)
        check_rows(table, rows)
        cells = iter(chunk.cells)
        for tally in tallies:
            tally.add(chunk.places, [next(cells) for _ in tally.columns])
    check_rows(table, rows, is_all=True)
    return rows


def _with_suggested_columns(
    table: SourceTable, wanted: Sequence[Wanted], given: Mapping
) -> Mapping:
    taken, lacking = set[Column | None](), []
    for each in wanted:
        rule = given[each.need.name]
        try:
            columns = [table.find(name) for name in _names(each, rule)]
        except DataError:  # its tally says why
            continue
        taken.update(columns)
        if columns == [None] and rule == ColumnRule():
            lacking.append(each)
    guesses = suggestions.columns_for(lacking, [c for c in table.columns if c not in taken])
    return given | {name: ColumnRule(column=column.name) for name, column in guesses.items()}


def _names(wanted: Wanted, rule: ColumnRule) -> list[str]:
    if rule.days_from or rule.days_to:
        return [rule.days_from, rule.days_to]
    return [rule.column or wanted.need.name]


def _tally(table: SourceTable, wanted: Wanted, rule: ColumnRule) -> Tally:
    need, unit, columns = wanted.need, wanted.declared.unit, []
    names = _names(wanted, rule)
    for name in names:
        if column := table.find(name):
            columns.append(column)
        elif len(names) > 1:
            raise DataError("The two dates are not both columns of this source.", "Choose them.")
        else:
            raise DataError(f"This source has no column {show(name)}.", "Choose the one to use.")
    if need.kind == "number" and not (rule.unit or (rule.multiply, rule.add) != (1, 0)):
        rule = replace(rule, unit=suggestions.unit_of(columns, unit))
    arithmetic = in_study_unit(need.name, rule, unit)
    check_rule(need, arithmetic)
    return tally_for(table, wanted, rule, columns, (arithmetic.multiply, arithmetic.add))
