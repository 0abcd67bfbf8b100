import math

from sitefit_policies.outbound import Outbound
from sitefit_protocol.facts import Need
from sitefit_protocol.sources import ColumnRule, Source
from sitefit_sources.reading import extract

ANYWHERE = Outbound()


def number(name):
    return Need(name, "number")


def factor(name, *levels):
    return Need(name, "factor", levels)


def group(name):
    return Need(name, "group")


def upload(content, name="data.csv", **settings):
    raw = content.encode() if isinstance(content, str) else content
    return Source(location=name, content=raw, settings=settings)


def column_file(*cells, delimiter=",", **settings):
    """An upload whose column x holds `cells`, from row 2 on."""
    rows = [f'r{at}{delimiter}"{cell}"\n' for at, cell in enumerate(cells)]
    return upload(f"id{delimiter}x\n{''.join(rows)}", **settings)


def plain(values):
    """A list that compares equal, with None for missing."""
    return [None if math.isnan(value) else value for value in values.tolist()]


def read(source, need, outbound=ANYWHERE, **rule):
    """One variable's values. A bare name is a number."""
    need = number(need) if isinstance(need, str) else need
    found = extract(source, [need], {need.name: ColumnRule(**rule)}, outbound)
    assert found.rows == len(found.columns[need.name])
    return plain(found.columns[need.name])
