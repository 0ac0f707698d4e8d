"""Tables and arrays of other libraries, as pandas and NumPy ones.

None of those libraries is imported here: an object is known by its package or by its methods.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from fdalab.errors import InputError


def as_table(data: Any) -> pd.DataFrame | Mapping[str, Any]:
    """A DataFrame without Arrow types, or a mapping whose values are for ``as_column``."""
    if isinstance(data, pd.DataFrame):
        return _without_arrow(data)
    if _package(data) == "xarray" and isinstance(data, Mapping):
        return _from_dataset(data)
    if isinstance(data, Mapping):
        return data
    if _package(data) == "polars" and hasattr(data, "collect_schema"):
        columns = data.lazy().collect().get_columns()
        return pd.DataFrame({column.name: _from_polars(column) for column in columns})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        return pd.DataFrame(data)
    if _package(data) == "pyarrow" and hasattr(data, "column_names"):
        return _from_arrow(data)
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return as_table(data.to_pandas())
    hint = "Name each array, as in {'y': curves, 'id': ids}."
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        hint = "Read a file with fdalab.read(path)."
    elif "DataFrame" in type(data).__name__:
        hint = "Convert it to pandas first."
    raise InputError(
        "data must be a pandas, polars or pyarrow table, or a mapping from names to arrays, "
        f"not a {_package(data)}.{type(data).__name__}. {hint}".replace("builtins.", "")
    )


def as_column(values: Any) -> Any:
    """One variable as an array, a Series or a DataFrame. Anything else is left as it is."""
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(float), np.nan)
    if isinstance(values, np.ndarray):
        return values
    if isinstance(values, pd.DataFrame):
        return _without_arrow(values)
    if _package(values) == "polars":
        return as_table(values) if hasattr(values, "collect_schema") else _from_polars(values)
    if _package(values) == "xarray":
        # The coordinate of a curve's second dimension holds its positions.
        has_positions = values.ndim == 2 and values.dims[1] in getattr(values, "coords", ())
        is_factor = isinstance(values.dtype, pd.CategoricalDtype)
        return values.to_pandas() if has_positions or is_factor else values.to_numpy()
    if _package(values) == "pyarrow" and hasattr(values, "to_pandas"):
        return values.to_pandas(integer_object_nulls=True)  # long ids would merge as floats
    if isinstance(getattr(values, "dtype", None), pd.ArrowDtype):
        return as_column(pd.array(values).__arrow_array__())
    if hasattr(values, "toarray"):  # a sparse matrix
        return values.toarray()
    if hasattr(values, "__array__") and _package(values) != "pandas":
        return np.asarray(values)
    # A Series keeps the type of each value, so None stays missing among text.
    return pd.Series(values) if pd.api.types.is_list_like(values) else values


def _package(value: object) -> str:
    """The library that a value's class comes from. A subclass of a pandas class counts as one."""
    if isinstance(value, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return "pandas"
    return type(value).__module__.partition(".")[0]


def _without_arrow(table: pd.DataFrame) -> pd.DataFrame:
    """Arrow's own conversion keeps a dictionary's levels in order, and turns lists into arrays."""
    arrow = [k for k, kind in enumerate(table.dtypes) if isinstance(kind, pd.ArrowDtype)]
    if not arrow:
        return table
    columns = [column.reset_index(drop=True) for _, column in table.items()]
    for k in arrow:
        columns[k] = as_column(columns[k]).rename(columns[k].name)
    return pd.concat(columns, axis=1).set_axis(table.index)


def _from_arrow(data: Any) -> pd.DataFrame:
    try:
        table = data.to_pandas()
    except TypeError:  # pandas cannot read its own record of an Arrow-backed dictionary or list
        table = data.to_pandas(ignore_metadata=True)
    # Parquet stores a categorical of numbers as plain numbers, which would be fitted as a slope.
    recorded = (data.schema.pandas_metadata or {}).get("columns", [])
    factors = {column["name"] for column in recorded if column["pandas_type"] == "categorical"}
    return _without_arrow(table).astype({name: "category" for name in table if name in factors})


def _from_polars(column: Any) -> pd.Series:
    """Without polars' ``to_pandas``, which needs pyarrow. Only an Enum has an order of levels."""
    kind = column.dtype.base_type().__name__
    if kind in ("Enum", "Categorical"):
        levels = column.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(column.to_list(), levels))
    if kind in ("List", "Array"):
        return pd.Series([None if row is None else row.to_numpy() for row in column], dtype=object)
    if column.dtype.is_float() or (column.dtype.is_integer() and not column.null_count()):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object if column.dtype.is_integer() else None)


def _from_dataset(data: Any) -> dict[str, Any]:
    """An xarray Dataset's variables and coordinates, each with the rows' dimension first."""
    variables = {name: data[name] for name in data.variables}
    # Covariates and groups lie along the rows. A dimension's own coordinate says nothing.
    along = [v.dims[0] for name, v in variables.items() if v.ndim == 1 and name not in data.dims]
    rows = [max(along, key=along.count)] if along else []
    return {
        name: variable.transpose(*rows, ..., missing_dims="ignore")
        for name, variable in variables.items()
    }
