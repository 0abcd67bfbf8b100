"""R's data frames as pandas's, with every number's bits and every level's name as they were."""

import base64
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from sitefit._r.requests import Column, Frame
from sitefit_protocol import units
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import Need
from sitefit_protocol.study import Variable
from sitefit_sources.text import show


def as_pandas(frame: Frame) -> pd.DataFrame:
    usable = [column for column in frame.columns if column.kind != "unusable"]
    names = _values(frame.row_names)
    index = pd.Index(names.astype(np.int64 if frame.row_names.kind == "number" else str))
    rows = pd.DataFrame(dict(enumerate(map(_values, usable))), index=index)
    rows.columns = pd.Index([column.name for column in usable])
    return rows


def _values(column: Column) -> "np.ndarray | pd.Categorical":
    numbers = np.frombuffer(base64.b64decode(column.content), dtype="<f8")
    if column.kind == "number":
        return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a signalling NaN
    # Two of R's texts may be one here, if they differed only in their encoding.
    places, levels = pd.factorize(np.array(column.levels, dtype=object))
    codes = np.append(-1, places)[np.nan_to_num(numbers).astype(np.intp)]
    return pd.Categorical.from_codes(codes, categories=pd.Index(levels, dtype=object))


def check_meanings(
    frames: Mapping[str, Frame],
    needs: Iterable[Need],
    variables: Mapping[str, Variable],
    mapped: Collection[str] = (),
) -> None:
    """Refuse what a site would read without complaint, but not as R means it."""
    wanted = {need.name: need for need in needs if need.name not in mapped}
    unit_of = {name: units.named(each.unit) for name, each in variables.items()}
    for site, frame in frames.items():
        for column in (column for column in frame.columns if column.name in wanted):
            name = show(column.name)
            if column.kind == "unusable":
                raise DataError(f"The column {name} {column.problem}", site=site)
            if column.kind == "factor" and wanted[column.name].kind == "number":
                raise DataError(
                    f"The column {name} is a factor, and the plan has a number of that name.",
                    "Convert the column, or make the plan from `data` in which it is a factor.",
                    site=site,
                )
            if column.unit:
                unit = units.named(column.unit) or column.unit
                unit_of[column.name] = usual = unit_of.get(column.name) or unit
                if unit != usual:
                    raise DataError(
                        f"The column {name} is in {unit}, where the plan or another site has "
                        f"{usual}.",
                        "Convert it, as with as.numeric(x, units = ).",
                        site=site,
                    )
