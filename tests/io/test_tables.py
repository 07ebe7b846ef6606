import datetime as dt
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reference import data_file

import robustq as rq
from robustq._io import text
from robustq._io.tables import cells

LOSSES = [1200.5, 35.25, -410.75]
CLEAN = "id,loss\n1,1200.5\n2,35.25\n3,-410.75\n"


@pytest.fixture
def write(tmp_path):
    def write(content, encoding="utf-8"):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


@pytest.mark.parametrize("column", [None, "loss"])
@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n") + ",\n,\n",
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", " | "),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("loss", " LOSS\xa0"),
        CLEAN.replace("1200.5", "１２００．５").replace("-", "−"),
        "sep=:\n" + CLEAN.replace(",", ":"),
        "Fire losses, 2024\n\n" + CLEAN,
        "Fire losses,\n" + CLEAN,
        "Exported,2024-03-01\nYear,2024\n\n" + CLEAN,
        "Author,Claims department\n" + CLEAN,
        "# made on 3 May, 2024\n" + CLEAN + "# the end\n",
        "```csv\n" + CLEAN + "```\n",
        CLEAN + "\nSource: annual report, 2024\n",
        CLEAN + "Total,825\n",
        CLEAN + "All claims,825\n",
        "id,loss\nTotal,825\n1,1200.5\n2,35.25\n3,-410.75\n",
        "kind,loss\nA,1200.5\nA,35.25\nA Total,1235.75\nB,-410.75\nB Total,-410.75\nSum,825\n",
        "kind,loss\nTotal loss,1200.5\nPartial,35.25\nTotal loss,-410.75\n",
        "name,loss\nAnn,1200.5\nBo,35.25\nMax,-410.75\n",
        'id,loss\n1,"$1,200.50"\n2,$35.25\n3,($410.75)\n',
        'id,loss\n1," $1,200.50 "\n2, $35.25 \n3, $(410.75)\n',
        "id;loss\n1;1.200,50 €\n2;35,25 €\n3;-410,75 €\n",
        "id;loss\n1;1\u202f200,50\n2;35,25\n3;410,75-\n",
        "id;loss\n1;CHF 1'200.50\n2;CHF 35.25\n3;CHF -410.75\n",
        'id,loss\n1,"1200,5"\n2,"35,25"\n3,"-4,1075E+02"\n',
        'note,loss\n"a; b",1200.5\n"two\nlines",35.25\n"c" ,-410.75\n',
        '"","loss"\n"1",1200.5\n"2",35.25\n"3",-410.75\n',
        '"loss"\n"1",1200.5\n"2",35.25\n"3",-410.75\n',
        '"loss"\n"1" 1200.5\n"2" 35.25\n"3" -410.75\n',
        '"loss"\n"1" 1200,5\n"2" 35,25\n"3" -410,75\n',
        "loss\n1\t1200.5\n2\t35.25\n3\t-410.75\n",
        "loss\n1200,5\n35,25\n-410,75\n",
        "loss\n1,200.50\n35.25\n(410.75)\n",
        "loss\n1 200,50\n35,25\n-410,75\n",
        "Fire losses\n\nloss\n1200.5\n35.25\n-410.75\n",
        'Fire losses\n""\nloss\n1200.5\n35.25\n-410.75\n',
        "| id | loss |\n|---|--:|\n| 1 | 1200.5 |\n| 2 | 35.25 |\n| 3 | -410.75 |\n",
        CLEAN + "-----,-----\nTotal,825\n",
        CLEAN + "Итого,825\n",
        "name,loss\nAnn\0\0,1200.5\nBo\0,35.25\nCy,-410.75\n",
        "Year,loss\n2020,1200.5\n2020,35.25\n2021,-410.75\n",
        "id;loss\n1;kr. 1.200,50\n2;35,25 kr\n3;-410,75\n",
        "name;loss\nMalmö;1200,5 €\n".encode() + "Köln;35,25 €\nÅ;-410,75 €\n".encode("cp1252"),
        "# loss\n1.2005e3\n35.25\n-410.75\n",
        "date,loss\n2024-03-03,-410.75\n2024-02-02,35.25\n2024-01-01,1200.5\n",
        "date,loss\n2024-03-03,1200.5\nunknown,35.25\n2024-01-01,-410.75\n",
    ],
)
def test_every_spelling_of_a_table_gives_the_same_numbers(write, content, column):
    assert rq.read_column(write(content), column).tolist() == LOSSES


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings(write, encoding):
    path = write("Schäden\tNr\n1200,5 €\t1\n35,25 €\t2\n-410,75 €\t3\n", encoding)
    assert rq.read_column(path, "scha\u0308den").tolist() == LOSSES


@pytest.mark.parametrize(
    ("content", "options", "expected"),
    [
        ("1200.5\n35.25\n-410.75", {}, LOSSES),
        ("1,1200.5\n2,35.25\n3,-410.75", {}, LOSSES),
        ("Fire losses\n\n1,1200.5\n2,35.25\n3,-410.75", {}, LOSSES),
        ("time,DAX\n1991.496,5.5\n1991.5,6", {}, [5.5, 6]),
        ("1200,5\n35\n-410,75", {}, [1200.5, 35, -410.75]),
        (",0\n0,1200.5\n1,35.25\n2,-410.75", {}, LOSSES),
        ("0\n1200.5\n35.25\n-410.75", {"header": 1}, LOSSES),
        ("7,1200.5\n8,35.25\n9,-410.75", {"column": "B"}, LOSSES),
        ("line,2023,2024\nfire,1,2\nflood,3,4", {"column": 2024}, [2, 4]),
        ("line,2024\nfire,1\nflood,3", {"column": "2024"}, [1, 3]),
        ("r,R\n1,2\n3,4", {"column": "R"}, [2, 4]),
        ("a,a\n1,2\n3,4", {"column": "a (B)"}, [2, 4]),
        ("loss\n1.125\n2.375", {}, [1.125, 2.375]),
        ("loss\n0,125\n2,375", {}, [0.125, 2.375]),
        ('loss\n"1,234"\n"1,234,567"', {}, [1234, 1234567]),
        ('loss\n"12,34,567"\n5', {}, [1234567, 5]),
        ("loss\n1,234\n2,345", {"decimal": "."}, [1234, 2345]),
        ("loss\n1,234\n2,345", {"decimal": ","}, [1.234, 2.345]),
        ("loss\n1.234\n2.345", {"decimal": ","}, [1234, 2345]),
        ("1,5\n2,75", {"decimal": ","}, [1.5, 2.75]),
        ("loss;rate\n1.234;0,5\n2.345;0,25", {"column": "loss"}, [1234, 2345]),
        ("rate\n1.1%\n(2.5%)\n0", {}, [0.011, -0.025, 0]),
        ("loss\n$5.00\n$ -\n$7.00", {}, [5, 0, 7]),
        ("loss\n1\n2\n3", {}, [1, 2, 3]),
        ("id;loss\n1;1.200,- €\n2;35,–\n3;-7,-\n4;2,50-", {}, [1200, 35, -7, -2.5]),
        ("loss\nCHF 1'200.–\nCHF 35.50", {}, [1200, 35.5]),
        ('loss\n"$1,200"\n"($2,345)"\n$35', {}, [1200, -2345, 35]),
        ("Claim.Amount,n\n1.5,7", {"column": "claim amount"}, [1.5]),
    ],
)
def test_values(write, content, options, expected):
    assert rq.read_column(write(content), **options).tolist() == expected


def test_another_code_page_can_be_named(write):
    path = write("убыток,n\n2.5,7\n", "cp1251")
    assert rq.read_column(path, "убыток", encoding="cp1251").tolist() == [2.5]


@pytest.mark.parametrize(
    ("content", "column", "message"),
    [
        ('loss\n"1,234"\n"12,345"\n567', None, 'row 2.*ambiguous.*decimal="." to read 1234'),
        ("loss\n1,234\n2,345", None, "ambiguous.*decimal"),
        ("id;loss\n1;1.234\n2;2.345", None, "ambiguous.*decimal"),
        ("loss\n12.500\n750", None, "ambiguous.*decimal"),
        ("loss\n1.234 €\n2.345 €", None, "ambiguous.*decimal"),
        ('loss\n"1,234 $"\n"2,345 $"', None, "ambiguous.*decimal"),
        ("loss\n1\n2\0\0\0", None, "not text"),
        ("1,5\n2,75", None, "one number or two columns"),
        ("Loss, EUR\n1,5\n2,75", "loss", "one number or two columns"),
        ("id;loss\n1;1,5\n2;2.5", None, "row 3.*different decimal marks"),
        ("loss\n$5\n€6", None, "row 3.*same unit"),
        ("rate\n5%\n0.06", None, "row 3.*same unit"),
        ("loss\n1\n\npending\n2\n3", None, "row 4, column 'loss': 'pending' is not a number"),
        ("loss\n1\n2\npending", None, "row 4.*'pending'"),
        ("loss\npending\n1\n2", None, "row 2.*'pending'"),
        ("Loss amount\n#DIV/0!\n1\n2", None, "row 2.*DIV"),
        ("name,loss\nA,pending\nB,1\nC,2", None, "row 2.*'pending'"),
        ("name,loss\nA,1\n\nB,pending\nC,2\nD,3", None, "row 4.*'pending'"),
        ("1\n2\npending\n3\n4\n5", None, "row 3.*'pending'"),
        ("loss\n1\n12 million\n2", None, "row 3.*'12 million'"),
        ("loss\n1\ninf", None, "row 3.*'inf'"),
        ("loss\n1\n1e999", None, "row 3.*too large"),
        ("loss\n1\n1_000", None, "row 3.*not a number"),
        ("loss\n1\n1.2.3\n4", None, "row 3.*not a number"),
        ("loss\n1\n(5\n4", None, "row 3.*not a number"),
        ("id,loss\n1,1,200.50\n2,35.25", "loss", "row 2 has 3 cells"),
        ("id,loss\n1,1,5\n2,2,75", "loss", "row 2 has 3 cells"),
        ("id,loss,note\n1,1,200.50,\n2,35.25,", "loss", "row 2 has 4 cells"),
        ('name,loss\n"A,1\nB,2\n', "loss", "row 2.*quotation mark"),
        ('name,loss\n"A,1\n"B,2\nC,3', "loss", "row 2.*quotation mark"),
        (CLEAN, "los", "no column 'los' .did you mean 'loss'"),
        ("1\n2", "loss", "no column names"),
        ("a,a\n1,2", "a", "several columns are called"),
        ("loss,paid\n1,20\n2,21", None, "set column to one of 'loss', 'paid'"),
        ("rownames\n1\n2", None, "no column holds numbers"),
        ("id,loss\n1,\n2,NA", "loss", "holds no numbers"),
        ("loss\n", None, "no rows"),
        ("", None, "no rows"),
        ("<html><table>", None, "not a table"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", None, "not text"),
        (b"PK\x03\x04broken", None, "not a readable workbook"),
    ],
)
def test_what_cannot_be_read_safely_is_refused(write, content, column, message):
    with pytest.raises(ValueError, match=f"table.csv: .*{message}"):
        rq.read_column(write(content), column)


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN + "4,\n5,NA\n6\n", r"3 missing cells in 6 rows, left out \(rows 5, 6, 7\)"),
        ('loss\n1200.5\n""\n35.25\n-410.75\n', "1 missing cell"),
        ("loss\n1200.5\n35.25\n-410.75\n\nnot yet known", "row 6.*footnote"),
        (CLEAN + "4,-\n", "where a dash means zero"),
        (CLEAN + "Total,9999\n", "row 5.*summary row"),
        (CLEAN + "Total,825\nAverage,275\n", "row 6.*summary row"),
        (CLEAN + ",825\n", "row 5 is the sum of the rows above"),
        ("loss\n1200.5\n35.25\n-410.75\nTotal: 825\n", "row 5.*summary row"),
        ("kind,loss\nA,1200.5\nTotal,35.25\nB,-410.75\n", "read as data"),
        (CLEAN.replace("loss\n", "loss\n,(EUR m)\n"), "row of units"),
        (CLEAN.replace("loss\n", "loss\n,-\n"), "row of units"),
        ("Fire losses\nloss\n1200.5\n35.25\n-410.75\n", "row 2 is taken for the column's name"),
        (CLEAN.replace("loss", "loss,paid"), "'paid' is empty"),
    ],
)
def test_what_is_left_out_is_reported(write, content, note):
    with pytest.warns(UserWarning, match=note):
        assert rq.read_column(write(content)).tolist() == LOSSES


def test_an_unlabelled_total_is_not_a_loss(write):
    with pytest.warns(UserWarning, match="row 5 is the sum"):
        assert rq.read_column(write("loss\n1.5\n2.25\n7\n10.75")).tolist() == [1.5, 2.25, 7]
    with pytest.warns(UserWarning, match="row 5 is the sum.*read as data"):
        assert rq.read_column(write("loss\n10\n20\n30\n60")).tolist() == [10, 20, 30, 60]


DAYS = [dt.datetime(1999, 12, 30), dt.datetime(2000, 1, 3), dt.datetime(2000, 1, 14)]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d.%m.%y",
        "%d-%b-%y",
        "%d %B %Y",
        '"%a, %b %d, %Y"',
        "%Y%m%d",
        "%Y年%m月%d日",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S-05:00",
        "%m/%d/%Y %I:%M %p",
        "serial",
    ],
)
def test_dated_rows_come_oldest_first(write, spelling, step):
    epoch = dt.datetime(1899, 12, 30)
    days = [(day - epoch).days if spelling == "serial" else day.strftime(spelling) for day in DAYS]
    rows = [f"{day},{price}.5,7" for day, price in zip(days, (10, 11, 12), strict=True)]
    table = rq.read_table(write("\n".join(["Date,DAX,SMI", *rows[::step]])))
    assert list(table.index) == DAYS
    assert table.to_dict("list") == {"DAX": [10.5, 11.5, 12.5], "SMI": [7, 7, 7]}


@pytest.mark.parametrize(
    ("name", "frequency", "count", "periods_per_year"),
    [("Trade day", "D", 8, 365), ("Stichtag", "B", 25, 260), ("Close of", "ME", 25, 12)],
)
def test_excels_serial_numbers_are_known_by_how_they_run(
    write, name, frequency, count, periods_per_year
):
    days = pd.date_range("2024-01-01", periods=count, freq=frequency)
    prices = 100 * np.exp(0.002 * np.arange(count) + 0.01 * np.sin(np.arange(count)))
    newest_first = pd.DataFrame({name: (days - dt.datetime(1899, 12, 30)).days, "P": prices})[::-1]
    table = rq.read_table(write(newest_first.to_csv(index=False)))
    assert list(table.index) == list(days) and list(table["P"]) == pytest.approx(prices)
    options = {"r": 0, "T": 1, "periods_per_year": periods_per_year}
    found, wanted = (rq.MultiAsset.from_prices(each, **options) for each in (newest_first, prices))
    np.testing.assert_allclose(found.b, wanted.b)


@pytest.mark.parametrize("step", [-1, -10, -30])
def test_numbers_that_only_count_down_are_not_dates(write, step):
    rows = [f"{45000 + step * row},{row}.5" for row in range(25)]
    assert rq.read_column(write("\n".join(["Claim,P", *rows])), "P")[0] == 0.5


@pytest.mark.parametrize(
    "content",
    [
        "Date,P\n1 janv. 2024,2\n1 ott 2023,1",
        "Date,P\nQ1 2024,2\nQ4 2023,1",
        "Year,Month,P\n2024,1,2\n2023,10,1",
        "Day,Month,Year,P\n1,Jan,2024,2\n1,Oct,2023,1",
    ],
)
def test_dates_in_words_quarters_and_several_columns(write, content):
    table = rq.read_table(write(content))
    assert table.to_dict() == {"P": {dt.datetime(2023, 10, 1): 1, dt.datetime(2024, 1, 1): 2}}
    assert table["P"].tolist() == [1, 2]


def test_dates_that_read_two_ways_need_the_option(write):
    path = write("date,price\n01/02/2024,1\n02/01/2024,2\n")
    with pytest.raises(ValueError, match=r'row 2.*dates="dmy" to read 2024-02-01, or dates="mdy"'):
        rq.read_table(path)
    assert rq.read_table(path, dates="dmy")["price"].tolist() == [2, 1]
    assert rq.read_table(path, dates="mdy")["price"].tolist() == [1, 2]


@pytest.mark.parametrize("bad", ["2024-02-30", "soon", ""])
def test_a_bad_date_is_named(write, bad):
    with pytest.raises(ValueError, match=r"row 3, column 'date'.*not a date"):
        rq.read_table(write(f"date,price\n2024-01-01,1\n{bad},2\n2024-03-01,4\n2024-04-01,9"))


@pytest.mark.parametrize("days", [("3 sty 2024", "2 sty 2024"), ("2024.01", "2023.12")])
def test_dates_in_an_unknown_spelling_are_reported(write, days):
    with pytest.warns(UserWarning, match="not read as dates"):
        table = rq.read_table(write("Date,P\n{},1\n{},2".format(*days)))
    assert table.to_dict("list") == {"P": [1, 2]}


def test_missing_cells_keep_rows_aligned(write):
    with pytest.warns(UserWarning, match="1 missing cell"):
        table = rq.read_table(write("X,Wealth ,RHO\n1,5,0.5\n2,,0.6\n3,7,0.7"), ["rho", "wealth"])
    assert list(table) == ["rho", "wealth"]
    np.testing.assert_array_equal(table, [[0.5, 5], [0.6, np.nan], [0.7, 7]])


def test_a_short_run_of_budgets_is_not_taken_for_row_numbers(write):
    assert list(rq.read_table(write("no,x,value\n1,1,5\n2,2,6\n3,3,8"))) == ["x", "value"]


def test_a_workbook(workbook):
    rows = [[None, day, loss] for day, loss in zip(DAYS, [1200.5, "35,25", -410.75], strict=True)]
    data = [["Fire losses"], [], [None, "Date", " Loss"], *rows, [None, "Total", 825]]
    path = workbook(Notes=[["See the next sheet"]], Data=data)
    assert rq.read_column(path).tolist() == LOSSES
    assert list(rq.read_table(path).index) == DAYS


def test_the_choice_of_sheet(workbook):
    path = workbook(Fire=[["loss"], [1]], Flood=[["loss"], [2], [True]], Rates=[["r"], [0.5]])
    assert rq.read_column(path, sheet="fire").tolist() == [1]
    assert rq.read_column(path, "r").tolist() == [0.5]
    with pytest.raises(ValueError, match=r"set sheet to one of 'Fire', 'Flood'$"):
        rq.read_column(path, "loss")
    with pytest.raises(ValueError, match="did you mean 'Flood'"):
        rq.read_column(path, sheet="Flod")
    with pytest.raises(ValueError, match=r"row 3.*'True' is not a number"):
        rq.read_column(path, sheet="Flood")


def test_a_missing_extra_names_its_install_command(workbook, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"pip install .*\[excel\]"):
        rq.read_column(workbook(Data=[[1]]))


@pytest.mark.parametrize(
    ("module", "limit"), [(text, "MAX_FILE_BYTES"), (cells, "MAX_ROWS"), (cells, "MAX_CELLS")]
)
def test_limits(write, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(ValueError, match="limit"):
        rq.read_column(write(CLEAN))


@pytest.mark.parametrize(
    "option", [{"decimal": ";"}, {"header": -1}, {"header": 9}, {"sheet": "A"}, {"encoding": "?"}]
)
def test_a_bad_option_is_named(write, option):
    with pytest.raises(ValueError, match=f"csv: .*{next(iter(option))}"):
        rq.read_column(write(CLEAN), **option)


@pytest.mark.parametrize(
    ("name", "column"),
    [
        ("danish.csv", "dat"),
        ("hurricNamed.csv", "NDAM2014"),
        ("AutoClaims.csv", "PAID"),
        ("AutoBi.csv", "LOSS"),
        ("Capm.csv", "rmrf"),
        ("EuStockMarkets.csv", "DAX"),
    ],
)
def test_real_files_agree_with_pandas(name, column):
    expected = pd.read_csv(data_file(name))[column]
    np.testing.assert_allclose(rq.read_column(data_file(name), column), expected, rtol=1e-14)
