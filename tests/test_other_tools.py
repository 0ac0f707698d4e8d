"""Tables and files from other tools give the coefficients of the plain DataFrame."""

import array
import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xarray as xr
from pandas.testing import assert_frame_equal
from scipy.io import savemat
from scipy.sparse import csr_array

import fdalab
from fdalab import InputError

REFERENCE = Path(__file__).with_name("reference")
FORMULA = "y ~ x + arm + (1 | id)"
LEVELS = ["placebo", "low", "high"]  # not in sorted order
# reference/files.R makes the same numbers.
ROW, POINT = np.arange(36), np.arange(1, 9)
X = np.where(ROW == 5, np.nan, np.cos(ROW**2))
Y = np.sin(np.outer(ROW + 1, POINT**2)) + (ROW % 3 + np.sin(ROW // 6))[:, None]
Y[2, 3] = np.nan
ARM = pd.Categorical.from_codes(ROW % 3, LEVELS)
COVARIATES = {"id": ROW // 6, "x": X, "arm": ARM}
NAMES = [f"y_{point}" for point in POINT]
PLAIN = pd.DataFrame(COVARIATES).join(pd.DataFrame(Y, columns=NAMES))
LISTS = pa.table({**pd.DataFrame(COVARIATES), "y": pa.array(Y.tolist(), from_pandas=True)})
POLARS = pl.from_pandas(PLAIN).cast({"arm": pl.String}).cast({"arm": pl.Enum(LEVELS)})


def coef(data, formula=FORMULA):
    return fdalab.fui(formula, data, smoothing="none", draws=100).coef


def arrow_backed(table):
    return pa.table(table).to_pandas(types_mapper=pd.ArrowDtype)


class ArrayLike:
    def __array__(self, dtype=None, copy=None):
        return Y


TABLES = {
    "arrow-backed": lambda: arrow_backed(PLAIN),
    "arrow-backed columns": lambda: dict(arrow_backed(PLAIN).items()),
    "arrow-backed lists": lambda: arrow_backed(LISTS),
    "converted types": lambda: PLAIN.convert_dtypes(dtype_backend="pyarrow"),
    "pyarrow": lambda: pa.table(PLAIN),
    "pyarrow batch": lambda: pa.RecordBatch.from_pandas(PLAIN),
    "pyarrow lists": lambda: LISTS,
    "pyarrow columns": lambda: dict(zip(LISTS.column_names, LISTS.columns, strict=True)),
    "polars": lambda: POLARS,
    "polars lazy": lambda: POLARS.lazy(),
    "polars lists": lambda: POLARS.select(*COVARIATES, y=pl.concat_list(NAMES)),
    "polars arrays": lambda: POLARS.select(*COVARIATES, y=pl.concat_arr(NAMES)),
    "polars columns": lambda: {**POLARS.select(*COVARIATES).to_dict(), "y": POLARS.select(NAMES)},
    "xarray": lambda: COVARIATES | {"y": xr.DataArray(Y), "x": xr.DataArray(X)},
    "xarray dataset": lambda: xr.Dataset(
        {"y": (["s", "row"], Y.T), "arm": ("row", ARM), "x": ("row", X)},
        coords={"s": POINT, "id": ("row", ROW // 6)},
    ),
    "array-like": lambda: COVARIATES | {"y": ArrayLike(), "x": array.array("d", X)},
    "sparse": lambda: COVARIATES | {"y": csr_array(Y)},
    "R's names": lambda: PLAIN.rename(columns={name: f"y.{name}" for name in NAMES}),
    "R's default names": lambda: PLAIN.rename(columns={f"y_{s}": f"y.V{s}" for s in POINT}),
}


@pytest.mark.parametrize("form", TABLES)
def test_a_table_of_another_library(form):
    data = TABLES[form]()
    fit = fdalab.fui(FORMULA, data, smoothing="none", draws=100)
    assert_frame_equal(fit.coef, coef(PLAIN))
    np.testing.assert_allclose(fit.predict(data), fit.fitted)


@pytest.mark.parametrize("convert", [arrow_backed, pa.table])
def test_numbered_categories_stay_a_factor_with_its_reference(convert):
    plain = PLAIN.assign(arm=ARM.rename_categories([30, 10, 20]))
    assert list(coef(plain))[2:] == ["arm[10]", "arm[20]"]
    assert_frame_equal(coef(convert(plain)), coef(plain))


def test_numbered_categories_stay_a_factor_through_parquet(tmp_path):
    plain = PLAIN.assign(arm=ARM.rename_categories([10, 20, 30]))
    plain.to_parquet(tmp_path / "a")
    assert_frame_equal(coef(fdalab.read(tmp_path / "a")), coef(plain))


def test_forms_without_an_order_of_levels():
    plain = PLAIN.astype({"arm": str})
    polars = pl.from_pandas(plain).cast({"arm": pl.Categorical})
    for data in (polars, plain.to_records(), plain.to_dict("records")):
        assert_frame_equal(coef(data), coef(plain))


def test_an_xarray_coordinate_gives_the_positions():
    curves = xr.DataArray(Y, dims=["row", "ms"], coords={"ms": POINT**2})
    assert list(coef(COVARIATES | {"y": curves}).index) == list(POINT**2)
    assert list(fdalab.fpca(curves).mean.index) == list(POINT**2)
    assert_frame_equal(fdalab.fpca(POLARS.select(NAMES)).scores, fdalab.fpca(Y).scores)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (Y, "not a numpy.ndarray. Name each array"),
        (Path("curves.csv"), "fdalab.read"),
        (None, "not a NoneType"),
        (PLAIN.rename(columns=lambda name: name.removeprefix("y_")), "curve='y'"),
        (TABLES["R's names"]().rename(columns={"y.y_1": "y.y_.1"}), "'y.y_.1' would be left out"),
    ],
)
def test_a_refusal_gives_the_true_reason(data, message):
    with pytest.raises(InputError, match=message):
        coef(data)


@pytest.mark.parametrize(
    "term", ['relevel(arm, ref = "low")', "relevel(factor(arm), 'low')", "relevel(dose, ref='1')"]
)
def test_relevel(term):
    data = PLAIN.assign(dose=ROW % 3)
    fit = fdalab.fui(f"y ~ {term}", data, smoothing="none", draws=100)
    expected = coef(PLAIN.assign(arm=ARM.reorder_categories(["low", "placebo", "high"])), "y ~ arm")
    np.testing.assert_allclose(fit.coef, expected)
    np.testing.assert_allclose(fit.predict(data.tail(1)), fit.fitted.tail(1))
    with pytest.raises(InputError, match=r"no level 'lo'. Did you mean 'low'"):
        coef(data, "y ~ relevel(arm, 'lo')")


CODED = PLAIN.assign(arm=ROW % 3 + 1.0)
LABELS = {"arm": dict(enumerate(LEVELS, start=1))}
ARRAYS = {"id": ROW // 6, "x": X[:, None], "arm": np.array(ARM, dtype=object), "y": Y}
WRITERS = {
    "parquet": lambda path: PLAIN.set_index("id").to_parquet(path),
    "parquet lists": lambda path: arrow_backed(LISTS).to_parquet(path),
    "polars parquet": lambda path: POLARS.write_parquet(path),
    "feather": lambda path: PLAIN.to_feather(path),
    "stata": lambda path: PLAIN.to_stata(path),
    "new stata": lambda path: PLAIN.to_stata(path, version=118),
    "spss": lambda path: pyreadstat.write_sav(CODED, path, variable_value_labels=LABELS),
    "rds": lambda path: rdata.write_rds(path, PLAIN, compression="bzip2"),
}
WRITERS_OF_TEXT_LEVELS = {
    "sas": lambda path: pyreadstat.write_xport(PLAIN.astype({"arm": str}), path),
    "matlab": lambda path: savemat(path, ARRAYS | {"rate": 25}, appendmat=False),
    "matlab struct": lambda path: savemat(path, {"study": ARRAYS}, appendmat=False),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", WRITERS | WRITERS_OF_TEXT_LEVELS)
def test_a_binary_file_is_known_by_its_content(kind, tmp_path):
    path = tmp_path / "table.csv"
    (WRITERS | WRITERS_OF_TEXT_LEVELS)[kind](path)
    plain = PLAIN if kind in WRITERS else PLAIN.astype({"arm": str})
    assert_frame_equal(coef(fdalab.read(path)), coef(plain))
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match=r"Cannot read .*table\.csv"):
        fdalab.read(path)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("file", "sheet"), [("matrix.rds", None), ("tables.rda", "named"), ("list.rds", "named")]
)
def test_files_that_r_wrote_with_matrix_columns(file, sheet):
    table = fdalab.read(REFERENCE / file, sheet=sheet)
    assert table["arm"].cat.categories.tolist() == LEVELS
    assert table["visit"].isna().tolist() == [True] + [False] * 35
    found = coef(table)
    np.testing.assert_allclose(found, coef(PLAIN), atol=1e-6)
    assert list(found.index) == list(POINT * (0.5 if sheet else 1))


def test_what_cannot_be_guessed_is_said(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"several tables.*sheet=: 'named', 'other'"):
        fdalab.read(REFERENCE / "tables.rda")
    with pytest.raises(InputError, match=r"not text. Leave out"):
        fdalab.read(REFERENCE / "matrix.rds", header=2)
    savemat(tmp_path / "a.mat", {"id": ROW, "y": Y.T})
    with pytest.warns(UserWarning, match=r"without 'id \(36,\)'.*transpose"):
        fdalab.read(tmp_path / "a.mat")
    np.save(tmp_path / "a.npy", Y)
    with pytest.raises(InputError, match="nor a binary format"):
        fdalab.read(tmp_path / "a.npy")
    for kind, module in {"parquet": "pyarrow.parquet", "spss": "pyreadstat"}.items():
        WRITERS[kind](tmp_path / "a")
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=f"pip install {module.split('.')[0]}$"):
            fdalab.read(tmp_path / "a")


def test_a_label_on_one_value_does_not_make_a_factor(tmp_path):
    ages, labels = pd.DataFrame({"age": [20, 30, 99]}), {"age": {99: "unknown"}}
    ages.to_stata(tmp_path / "a.dta", value_labels=labels, write_index=False)
    with pytest.warns(UserWarning, match="'age' has labels for 99 only"):
        assert fdalab.read(tmp_path / "a.dta", missing=[99])["age"].mean() == 25


def test_bare_numbers_as_headers(tmp_path):
    bare = PLAIN.rename(columns={f"y_{s}": s for s in POINT})
    bare.to_excel(tmp_path / "a.xlsx", index=False)
    bare.to_csv(tmp_path / "a.csv", index=False)
    for file in ("a.xlsx", "a.csv"):
        found = coef(fdalab.read(tmp_path / file, curve="y"))
        assert_frame_equal(found, coef(PLAIN.astype({"arm": str})))
    (tmp_path / "b").write_bytes(gzip.compress(b"-1,0,1.5\n3,2,1\n4,4,4\n"))
    assert list(fdalab.read(tmp_path / "b", curve="y")) == ["y_-1", "y_0", "y_1.5"]
    (tmp_path / "b").write_text("id,0,1 s,2\n1,2,3,4\n")
    with pytest.warns(UserWarning, match="'1 s' stands among the points"):
        fdalab.read(tmp_path / "b", curve="y")
    (tmp_path / "b").write_text("3,2,1\n4,4,4\n")
    with pytest.raises(InputError, match="no header"):
        fdalab.read(tmp_path / "b", curve="y")
