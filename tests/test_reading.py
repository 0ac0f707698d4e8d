"""A file as people save it gives the table that a clean file gives, or says why not."""

import gzip
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
from openpyxl import Workbook
from pandas.testing import assert_frame_equal

import fdalab
from fdalab import InputError
from fdalab.data import limits
from fdalab.data.build import build_design

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLEAN = """id,âge,arm,y_1,y_2,y_3,y_4
007,31.5,contrôle,0.25,1.125,-2.5,1200.5
007,32,treated,0.5,,-1.75,3
7,40.25,contrôle,0.75,2.375,0.5,4
7,,treated,1,3.625,1e-05,6
"""
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "7", "7"],
        "âge": [31.5, 32, 40.25, np.nan],
        "arm": ["contrôle", "treated"] * 2,
        "y_1": [0.25, 0.5, 0.75, 1],
        "y_2": [1.125, np.nan, 2.375, 3.625],
        "y_3": [-2.5, -1.75, 0.5, 1e-5],
        "y_4": [1200.5, 3, 4, 6],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *LINES = CLEAN.splitlines()
NUMBERED = "".join(f'"{k}",{line}\n' for k, line in enumerate(LINES, start=1))

SAVED = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of a TSV": gzip.compress(CLEAN.replace(",", "\t").encode("utf-16")),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "Windows line ends": CLEAN.replace("\n", "\r\n") + "\x1a",
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "bars": CLEAN.replace(",", "|"),
    "spaces as separators": CLEAN.replace(",,", ",NA,").replace(",", "  "),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', EUROPEAN).replace(";", ","),
    "thousands": EUROPEAN.replace("1200", "1.200"),
    "thousands with a comma": CLEAN.replace("1200.5", '"1,200.5"'),
    "thousands with a space": EUROPEAN.replace("1200", "1\u00a0200"),
    "separator hint": "sep=;\n" + EUROPEAN,
    "typeset minus": CLEAN.replace(",-", ",\u2212"),
    "title": "Pilot study, wave 2\nExported 2020-01-02\n\n" + CLEAN,
    "padded title": "Pilot study,,,,,,\n,,,,,,\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,,\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "trailing commas": HEADER + "\n" + ",\n".join(LINES) + ",",
    "spaces": CLEAN.replace(",", " ,\u00a0 "),
    "write.csv": f'"",{HEADER}\n{NUMBERED}'.replace(",,", ",NA,"),
    "write.table": f"{HEADER}\n{NUMBERED}",
    **{gap: CLEAN.replace(",,", f",{gap},") for gap in ("n/a", "NaN", ".", "-", "#N/A", "None")},
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return fdalab.read(path, **options)

    return read


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it(read, how):
    assert_frame_equal(read(SAVED[how]), EXPECTED)


def test_a_code_page_is_read_with_a_warning_unless_it_is_named(read):
    with pytest.warns(UserWarning, match="Windows-1252: line 1 has 'âge'"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("id,x\nŁódź,1\n".encode("cp1250"), encoding="cp1250")["id"][0] == "Łódź"


def test_a_footnote_is_left_out_with_a_warning(read):
    with pytest.warns(UserWarning, match="note from line 7"):
        assert_frame_equal(read(CLEAN + "\nSource: our laboratory\n"), EXPECTED)


def test_numbers_survive_a_round_trip_exactly(read):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(50, 4)) * [1e-12, 1, 1e4, 1e20]).add_prefix("y_")
    assert_frame_equal(read(table.to_csv(sep=";", decimal=",")), table, check_exact=True)


@pytest.mark.parametrize(
    "ids", [["007", "7"], ["1.1", "1.10"], ["12345678901234567890", "12345678901234567891"]]
)
def test_ids_that_are_equal_as_numbers_stay_distinct(read, ids):
    table = read("id,x\n" + "".join(f"{label},{k}\n" for k, label in enumerate(ids * 2)))
    assert table["id"].tolist() == ids * 2


def test_words_that_only_look_missing_are_levels(read):
    table = read("drug,sign,ok,x\nNone,+,TRUE,1\naspirin,-,false,2\nNA,+,TRUE,3\n")
    assert table["drug"].fillna("gap").tolist() == ["None", "aspirin", "gap"]
    assert (table["sign"].tolist(), table["ok"].tolist()) == (["+", "-", "+"], [1, 0, 1])


@pytest.mark.parametrize("text", [CLEAN, EUROPEAN])
@pytest.mark.parametrize(("number", "column"), [("40.25", "âge"), ("2.375", "y_2")])
def test_a_stray_word_is_reported_with_its_row(read, text, number, column):
    with pytest.warns(UserWarning, match=f"'{column}' has 'lost' in line 4"):
        table = read(re.sub(number, "lost", text))
    with pytest.raises(
        InputError, match=f"'{column}' should hold numbers, but has 'lost' in row 2"
    ):
        build_design("y ~ âge", table)


def test_doubtful_values_are_pointed_out(read):
    coded = CLEAN.replace("40.25", "-999")
    with pytest.warns(UserWarning, match="'-999' in line 4.*missing="):
        read(coded)
    assert read(coded, missing=[-999])["âge"].isna().tolist() == [False, False, True, True]
    with pytest.warns(UserWarning, match="'Male' in line 3, which is kept distinct from 'male'"):
        read("sex,x\nmale,1\nMale,2\n")


def test_an_ambiguous_decimal_mark_is_asked_for(read):
    text = "id;x\n1;1.234\n2;2.500\n"
    with pytest.raises(InputError, match=r"'1\.234' in line 2.*decimal="):
        read(text)
    assert read(text, decimal=".")["x"].tolist() == [1.234, 2.5]
    assert read(text, decimal=",")["x"].tolist() == [1234, 2500]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "holds no table"),
        (HEADER, "holds no table"),
        ("1,2,3\n4,5,6\n", "no header"),
        (CLEAN.replace("y_2", "y_1"), "2 columns named 'y_1'"),
        (CLEAN.replace("y_2", ""), "after 'y_1' in table.csv has no name"),
        (CLEAN.replace("40.25", "40,25"), "Line 4 of table.csv has 8 cells"),
        (CLEAN[:-12], "Line 5 of table.csv has 5 cells"),
        (CLEAN.replace("\n7,40", '\n"7,40'), "Line 4 .* open quote"),
        (CLEAN + CLEAN, "Line 6 of table.csv repeats the header"),
        (CLEAN + "Total,1,,2,3,4,5\n", "Line 6 of table.csv is a summary"),
        (CLEAN.replace("\n", "\n,years,,mV,mV,mV,mV\n", 1), "Line 2 .* row of units"),
        (CLEAN.encode().replace(b"40.25", b"40\xff"), "Line 4 of table.csv is not UTF-8"),
        (gzip.compress(CLEAN.encode())[:-20], "compression is damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(99), "old .xls workbook"),
        (b"PK\x03\x04" + bytes(99), "not a readable .xlsx"),
        (b"\x89PNG\r\n" + bytes(range(128)), "not plain text"),
    ],
    ids=lambda value: "" if len(value) > 45 or isinstance(value, bytes) else value,
)
def test_a_file_that_cannot_be_trusted_is_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_absent_and_oversized_files(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"Cannot read .*absent\.csv"):
        fdalab.read(tmp_path / "absent.csv")
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(InputError, match=r"at least 4\.0 MiB, and the limit is 1\.0 MiB"):
        read(gzip.compress(b"0,0\n" * 2**20))


def test_workbooks(tmp_path):
    path, book = tmp_path / "book.xlsx", Workbook()
    book.active.append(["Notes on the study"])
    page = book.create_sheet("data")
    rows = EXPECTED.astype(object).where(EXPECTED.notna(), None).to_numpy().tolist()
    rows[0][1] = " 31,5"  # a number typed as text
    for row in [["Pilot study"], [], list(EXPECTED), *rows]:
        page.append([None, *row])
    book.save(path)
    assert_frame_equal(fdalab.read(path), EXPECTED)

    book.copy_worksheet(page)["E5"] = "=E4*2"
    book.save(path)
    assert_frame_equal(fdalab.read(path, sheet="data"), EXPECTED)
    for sheet, message in [
        (None, "several tables. Choose a sheet: 'data', 'data Copy'"),
        ("dat", "no sheet 'dat'"),
        ("data Copy", "Row 5, column 5 .* formula with no stored value"),
    ]:
        with pytest.raises(InputError, match=message):
            fdalab.read(path, sheet=sheet)


@pytest.fixture
def long():
    table = EXPECTED.assign(visit=[1, 2, 1, 2])
    table = table.melt(["id", "visit", "âge", "arm"], var_name="s", value_name="y")
    return table.assign(s=table["s"].str[2:].astype(int), noise=np.arange(16))


def test_from_long_undoes_melting(long):
    shuffled = long.dropna(subset="y").sample(frac=1, random_state=0)
    wide = fdalab.from_long(shuffled, "y", position="s", by=["id", "visit"])
    assert_frame_equal(
        wide.sort_values(["id", "visit"], ignore_index=True).drop(columns="visit"), EXPECTED
    )


def test_from_long_keeps_positions_exactly(long):
    long["s"] = (long["s"] - 2) / 3e5
    wide = fdalab.from_long(long, ["y", "noise"], position="s", by=["id", "visit"])
    assert build_design("y ~ noise", wide).response.grid.tolist() == sorted(set(long["s"]))


def test_from_long_refuses_values_without_a_place_of_their_own(long):
    with pytest.raises(InputError, match=r"id '007' has a second value at s 1, in row 1.*by="):
        fdalab.from_long(long, "y", position="s", by="id")
    with pytest.raises(InputError, match="'âge' is missing in row 3"):
        fdalab.from_long(long, "y", position="s", by=["id", "âge"])


def test_settings_above_a_narrow_table(read):
    table = read("Rate,25\nGain,3\nid,s,y\nmean,1,0.5\nmean,2,0.7\n")
    assert table.to_dict("list") == {"id": ["mean"] * 2, "s": [1, 2], "y": [0.5, 0.7]}


def test_a_level_spelt_like_a_gap_is_reported_and_can_be_kept(tmp_path):
    path = tmp_path / "mice.csv"
    path.write_text("genotype,y\nwt,1\nnull,null\nhet,3\n")
    with pytest.warns(UserWarning, match="'genotype' has 'null' in line 3.*keep="):
        assert fdalab.read(path)["genotype"].isna().sum() == 1
    assert fdalab.read(path, missing="null")["genotype"].isna().sum() == 1
    kept = fdalab.read(path, keep="null")
    assert kept["genotype"].tolist() == ["wt", "null", "het"] and kept["y"].isna().sum() == 1
