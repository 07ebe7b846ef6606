"""Files in the shapes that data vendors, central banks and claims systems give them."""

import datetime as dt
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from reference import data_file

import robustq as rq

DOWNLOADS = Path(__file__).parents[1] / "data" / "downloads"
DAYS = [dt.datetime(2024, 1, 12), dt.datetime(2024, 1, 15), dt.datetime(2024, 1, 16)]
PRICES = [101.5, 102.75, 100.25]


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, "utf-8")
        return tmp_path / "table.csv"

    return write


def rows(template, step=1):
    """A line for each of DAYS and PRICES; `day` and `price` are the template's fields."""
    lines = [
        template.format(day=day, price=price, unix=int(day.replace(tzinfo=dt.UTC).timestamp()))
        for day, price in zip(DAYS, PRICES, strict=True)
    ]
    return "\n".join(lines[::step]) + "\n"


def noted(read, *arguments, **options):
    """What `read` returns, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return read(*arguments, **options), "\n".join(str(each.message) for each in caught)


@pytest.mark.parametrize(
    ("name", "column", "expected"),
    [
        ("trade_date.csv", None, [100.5, 102.75, 101.25, 103]),
        ("text_dates.csv", None, [100.5, 102.75, 101.25, 103]),
        ("angle_brackets.txt", "close", [101.5, 102.75, 100.25]),
        ("angle_brackets.txt", "<CLOSE>", [101.5, 102.75, 100.25]),
        ("one_ticker.csv", "Close", [101.5, 102.75, 100.25, 103]),
        ("one_ticker.csv", "ABC Close", [101.5, 102.75, 100.25, 103]),
        ("two_tickers.csv", "Close XYZ", [52.25, 53.5, 52.9, 53.4]),
        ("two_tickers.csv", ("Close", "ABC"), [101.5, 102.75, 100.25, 103]),
        ("two_tickers.csv", "xyz.volume", [900, 850, 990, 700]),
        ("decimals_row.csv", "BBX.D.IDX.A", [101.25, 102.5, 100.75]),
        ("total_loss.csv", None, [120.5, 80.25, 9000]),
    ],
)
def test_downloads_are_read_without_a_word(name, column, expected):
    assert rq.read_column(DOWNLOADS / name, column).tolist() == expected
    table = rq.read_table(DOWNLOADS / name, column and [column])
    assert table.to_numpy().T.tolist() == [expected]


@pytest.mark.parametrize(
    ("name", "column", "expected", "note"),
    [
        ("decimals_row.csv", None, [101.25, 102.5, 100.75], "FLAGS' is empty"),
        ("metadata_rows.csv", None, [101.25, 102.5, 100.75, 103.1], "2 missing cells in 6 rows"),
        ("second_table.csv", "RF", [0.23, 0.29, 0.33, 0.35, 0.34, 0.36], "another table.*13"),
        ("dividend_row.csv", "Open", [100.1, 100.5, 102.5, 101.5], "row 4.*0.24 Dividend"),
        ("dividend_row.csv", "Close", [100.4, 102.4, 101.9, 100.9], "row 4.*0.24 Dividend"),
    ],
)
def test_downloads_are_read_with_a_note(name, column, expected, note):
    with pytest.warns(UserWarning, match=note):
        assert rq.read_column(DOWNLOADS / name, column).tolist() == expected
    with pytest.warns(UserWarning, match=note):
        table = rq.read_table(DOWNLOADS / name, column and [column])
    assert table.dropna().to_numpy().T.tolist() == [expected]
    assert table.index.dtype.kind == "M" and table.index.is_unique


def test_the_names_that_downloads_get():
    def names(file):
        return list(noted(rq.read_table, DOWNLOADS / file)[0])

    assert names("one_ticker.csv") == ["Close", "High", "Low", "Open", "Volume"]
    assert names("two_tickers.csv") == ["Close ABC", "Close XYZ", "Volume ABC", "Volume XYZ"]
    assert names("angle_brackets.txt") == ["OPEN", "HIGH", "LOW", "CLOSE", "VOL", "OPENINT"]
    assert names("metadata_rows.csv") == ["BBX.D.IDX.A"]
    assert names("second_table.csv") == ["Mkt-RF", "RF"]
    with pytest.raises(ValueError, match="choose from 'Close ABC', 'Close XYZ'"):
        rq.read_column(DOWNLOADS / "two_tickers.csv", "Close")
    assert rq.read_column(DOWNLOADS / "second_table.csv", "RF", header=13).tolist() == [1.4, 4.9]


ISO = "{day:%Y-%m-%d},{price}"
SHAPES = {
    "a date by its values": ("When,Close\n", "{day:%Y%m%d},{price}", ""),
    "a date that is not first": ("PERMNO,caldt,Close\n", "10107,{day:%Y%m%d},{price}", ""),
    "a date beside an expiry": ("Expiry,Asof,Close\n", "2024-03-15,{day:%Y%m%d},{price}", ""),
    "seconds since 1970": ("timestamp,Close\n", "{unix},{price}", ""),
    "milliseconds": ("open_time,Close\n", "{unix}000,{price}", ""),
    "a time zone": ("Gmt time,Close\n", "{day:%d.%m.%Y} 00:00:00.000 GMT+0100,{price}", ""),
    "dollars": ("Date,Close,Volume\n", "{day:%m/%d/%Y},${price},31000", ""),
    "volumes in millions": ('"Date","Close","Vol."\n', '"{day:%m/%d/%Y}","{price}","1.2M"', ""),
    "tabs and angles": ("<DATE>\t<TIME>\t<CLOSE>\n", "{day:%Y.%m.%d}\t00:00:00\t{price}", ""),
    "a date twice": ('"DATE","TIME PERIOD","Close"\n', "{day:%F},{day:%d %b %Y},{price}", ""),
    "tickers over fields": ("Ticker,A,A\nPrice,Close,Open\nDate,,\n", ISO + ",7", ""),
    "a numeric ticker": ("Ticker,7203,7203\nPrice,Close,Open\nDate,,\n", ISO + ",7", ""),
    "sentences and spaces": (
        "Made in 2024, by us.\nNo warranty.\n\nDATE  Close\n",
        "{day:%F}  {price}",
        "",
    ),
    "a date as a formatted number": ("Close,When\n", "{price},{day:%Y%m%d}.0", ""),
    "double spacing": ("Price,Close,Open\n\nTicker,A,A\n\nDate,,\n\n", ISO + ",7\n", ""),
    "metadata beside later dates": ("Close,\nAn index,\n2,Decimals\n", "{price},{day:%F}", ""),
    "one field of one ticker": ("Price,Close\nTicker,A\nDate,\n", ISO, ""),
    "levels without names": (",Close,Open\n,A,A\nDate,,\n", ISO + ",7", ""),
    "levels under a date": ("Date,Close,Open\n,A,A\n", ISO + ",7", ""),
    "metadata above the names": (
        "Series Description,An index\nUnit:,Points\nMultiplier:,1\nTime Period,Close\n",
        ISO,
        "",
    ),
    "metadata below the names": (
        '"";Close\n"";An index\nEinheit;Punkte\nDezimalstellen;2\nStand vom;17.01.2024 12:00\n',
        "{day:%F};{price}",
        "",
    ),
    "a closing line": ("Date,Close\n", ISO, "Downloaded from a vendor as of 01-17-2024\n"),
}


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("shape", SHAPES)
def test_prices_come_oldest_first_whatever_the_shape(write, shape, step):
    heading, template, footer = SHAPES[shape]
    path = write(heading + rows(template, step) + footer)
    assert rq.read_column(path, "close").tolist() == PRICES
    close = rq.read_table(path)["Close" if "<" not in heading else "CLOSE"]
    assert (list(close.index), list(close)) == (DAYS, PRICES)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Date,Close\nBase value,100\n" + rows(ISO), "row 2 .'Base value'. has no date"),
        ("Date,Close\n" + rows(ISO) + "Highest,102.75\n", "row 5 at the end"),
        ("Date,Close\n" + rows(ISO) + "2024-01-16,2:1 Stock Splits\n", "row 5, with an event"),
        ("Date,Close,Low\n2024-01-12,0.24,Dividend\n" + rows(ISO + ",7"), "row 2, with an event"),
        ("Date,Close\n" + rows(ISO) + "\nDate,Dividend\n2024-01-12,0.2\n", "another table"),
        ("Date,Close\n" + rows(ISO) + "\nMore\nDay,a,b\n2024-01-12,1,2\n", "another table"),
        ("Date,Close\n" + rows(ISO).replace("\n", "\nDate,Close\n", 1), "row 3 repeats the"),
        ("Date,Close\n" + rows(ISO) + "2024-01-17,-99.99\n", "1 missing.*-99.99 is taken as"),
        ("Date,Close\n" + rows(ISO) + "2024-01-17,-999\n", "1 missing.*-999 is taken as"),
        ("Date,Close\n" + rows(ISO) + "Weekly\nDate,Close\n2024-01-12,1\n", "another table"),
        ("Date,Close\n" + rows(ISO) + ",Remark: provisional\n", "row 5 at the end"),
        ("Date,Close\n" + rows(ISO) + "2024-01-17,ND\n", "1 missing cell"),
    ],
)
def test_what_is_no_price_is_skipped_with_a_note(write, text, note):
    with pytest.warns(UserWarning, match=note):
        assert rq.read_column(write(text), "Close" if "Low" in text else None).tolist() == PRICES


def test_a_true_minus_999_among_profits_and_losses_is_data(write):
    assert rq.read_column(write("result\n-2500\n-999\n40")).tolist() == [-2500, -999, 40]


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,Close\n2024-01-15,09:30,3\n2024-01-12,16:00,2\n2024-01-12,09:30,1",
        "Date,Time,Close\n2024-01-12,4:00 PM,2\n2024-01-15,9:30 AM,3\n2024-01-12,9:30 AM,1",
        "<DATE>,<TIME>,<CLOSE>\n20240112,160000,2\n20240112,093000,1\n20240115,93000,3",
        "2024.01.12,09:30,1\n2024.01.12,16:00,2\n2024.01.15,09:30,3",
        "20240115 093000;3\n20240112 160000;2\n20240112 093000;1",
    ],
)
def test_a_date_and_a_time_are_joined(write, text):
    table = rq.read_table(write(text))
    assert table.to_numpy().T.tolist() == [[1, 2, 3]]
    assert list(table.index.strftime("%d %H:%M")) == ["12 09:30", "12 16:00", "15 09:30"]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize("levels", [[0, 1], [1, 0]])
def test_two_levels_of_names_as_pandas_saves_them(tmp_path, levels, suffix):
    names = pd.MultiIndex.from_product([["Adj Close", "Close"], ["^GDAXI", "BRK-B"]])
    frame = pd.DataFrame(np.outer(PRICES, [1, 2, 3, 4]), pd.Index(DAYS, name="Date"), names)
    frame = frame.rename_axis(columns=["Price", "Ticker"]).reorder_levels(levels, axis=1)
    path = tmp_path / f"prices{suffix}"
    (pd.DataFrame.to_csv if suffix == ".csv" else pd.DataFrame.to_excel)(
        frame.sort_index(axis=1), path
    )
    table = rq.read_table(path, [("Close", "BRK-B"), "^GDAXI Adj Close"])
    assert table.to_dict("list") == {
        "Close BRK-B": [4 * price for price in PRICES],
        "^GDAXI Adj Close": PRICES,
    }
    assert list(table.index) == DAYS


def test_amounts_are_not_taken_for_dates(write):
    table = rq.read_table(write("Claim,Paid to date,Limit\nA,45300,200001\nB,41000,200001"))
    assert table.to_dict("list") == {"Paid to date": [45300, 41000], "Limit": [200001, 200001]}


def test_a_nameless_run_of_excel_days_is_dates(write):
    table = rq.read_table(write(",Close\n45307,100.25\n45306,102.75\n45303,101.5"))
    assert (list(table.index), list(table["Close"])) == (DAYS, PRICES)


def test_rows_of_one_date_are_reversed_with_the_rest(write):
    path = write("Date,P\n2024-01-15,3\n2024-01-12,2\n2024-01-12,1")
    assert rq.read_table(path)["P"].tolist() == rq.read_column(path).tolist() == [1, 2, 3]


def test_every_column_of_a_file_comes_in_the_same_order():
    path = DOWNLOADS / "weights_newest_first.csv"
    assert rq.read_column(path, "Year").tolist() == [2021, 2022, 2023]
    assert rq.read_column(path, "Loss").tolist() == [5, 40, 90]


def test_an_order_that_is_in_doubt_is_reported(write):
    # Only with the month first do these dates run in order.
    assert rq.read_column(write("Date,P\n02/01/2024,3\n01/12/2024,2\n01/11/2024,1"))[0] == 1
    days = "".join(f"2024-01-{day},{day}.5\n" for day in (20, 19, 17, 18, 16, 15))
    with pytest.warns(UserWarning, match="seem to run newest first"):
        assert rq.read_column(write("Date,P\n" + days))[0] == 20.5
    with pytest.warns(UserWarning, match="ambiguous"):  # In order both ways, but opposite ones.
        assert rq.read_column(write("Date,P\n01/03/2024,3\n02/02/2024,2\n03/01/2024,1"))[0] == 3
    with pytest.warns(UserWarning, match="'TradeDate' is not read as dates"):
        assert rq.read_column(write("TradeDate,P\n240105,2\n240104,1")).tolist() == [2, 1]


CLAIMS = [120.5, 80.25, 9000]


@pytest.mark.parametrize(
    "text",
    [
        "Type,Paid\nPartial,120.5\nPartial,80.25\nTotal loss,9000",
        "Claim,Type,Paid\nC1,Partial,120.5\nC2,Theft,80.25\nC3,Total,9000",
        "Claim,Type,Paid\nC1,Fire,120.5\nC2,Theft,80.25\nC3,Average,9000",
        "No,Insured,Paid\n1,Ann,120.5\n2,Bo,80.25\n3,Constructive total loss,9000",
        "Claim,Type,Paid\nC1,Partial,120.5\nC2,Partial,80.25\nC3,Total loss,9000\nTotal,,9200.75",
        "Claim,Type,Paid\nC1,Partial,120.5\nC2,Partial,80.25\nC3,Total loss,9000\n,Total,9200.75",
        "Line,Claim,Paid\nCar,C1,120.5\nCar,C2,80.25\nCar total,,200.75\nFire,C3,9000\n"
        "Fire total,,9000\nGrand total,,9200.75",
        "Line,Paid\nTotal car,200.75\nC1,120.5\nC2,80.25\nTotal fire,9000\nC3,9000",
        "Date,Paid\n2024-01-12,120.5\n2024-01-15,80.25\nJanuary total,200.75\n2024-02-01,9000",
        "Claim,Paid\nC1,120.5\nC2,80.25\nCarried forward,200.75\nBrought forward,200.75\nC3,9000",
        "No,Date,Paid\nDecimals,,2\n1,2024-01-12,120.5\n2,2024-01-15,80.25\n3,2024-02-01,9000",
        "Date,Paid\nunknown,120.5\n2024-01-15,80.25\n2024-02-01,9000",
        "Date,Claim,Paid\n2024-01-12,C1,120.5\n2024-01-15,C2,80.25\nlast winter,C3,9000",
        "Date,Note,Paid\n2024-01-12,,120.5\n2024-01-15,split with B,80.25\n2024-02-01,,9000",
    ],
)
def test_a_bordereau_gives_its_claims_and_no_totals(write, text):
    assert rq.read_column(write(text), "Paid").tolist() == CLAIMS


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        ("Claim,Paid\nC1,120.5\nC2,80.25\n,200.75\nC3,9000\n,9000\n,9200.75", CLAIMS, "row 4 is"),
        ("Claim,Paid\nC1,120.5\nC2,80.25\nC3,9000\nTotal,9210", CLAIMS, "row 5.*summary"),
        ("Claim,Paid\nC1,120.5\nC2,80.25\nC3,9000\nAverage,3066.9", CLAIMS, "row 5.*summary"),
        ("Claim,Type,Paid\nC1,a,120.5\nC2,a,80.25\nC3,b,9000\n,Total,7", CLAIMS, "row 5.*summary"),
        ("Claim,Paid\nA,120.5\nB,80.25\nC,9000\n\nLine,N,Paid\nCar,3,9200.75", CLAIMS, "another"),
        ("Claim,Paid\nC1,120.5\nC2,80.25\nTotal,9000", CLAIMS, "row 4.*read as data"),
        ("Claim,Type,Paid\nC1,a,100\nC2,a,50\nC3,Total loss,150", [100, 50, 150], "as a record"),
    ],
)
def test_a_doubtful_total_is_reported(write, text, expected, note):
    values, notes = noted(rq.read_column, write(text), "Paid")
    assert values.tolist() == expected and re.search(note, notes)


def test_amounts_that_add_up_by_chance_are_data(write):
    assert rq.read_column(write("Cover,Paid\nFire,100\nAll risks,100\nTheft,30")).sum() == 230
    undated = {3: 1500, 5: 700, 7: 900}  # The first is the sum of the two claims above it.
    paid = [undated.get(day, 500 * day) for day in range(1, 10)]
    lines = [
        f"{'' if day in undated else f'2024-01-0{day}'},{paid[day - 1]}" for day in range(1, 10)
    ]
    assert rq.read_column(write("\n".join(["Date,Paid", *lines]))).tolist() == paid


@pytest.mark.parametrize("failed", ["#DIV/0!", "#N/A", "=1/0"])
@pytest.mark.parametrize("position", [0, 1, 3])
def test_a_failed_cell_of_a_workbook_is_counted(tmp_path, failed, position):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Losses")
    for row, cell in enumerate(["Paid", *CLAIMS[:position], failed, *CLAIMS[position:]], 1):
        sheet.cell(row, 28, cell)
    book.save(tmp_path / "book.xlsx")
    with pytest.warns(UserWarning, match=rf"1 missing cell in 4 rows.*row {position + 2}"):
        assert rq.read_column(tmp_path / "book.xlsx").tolist() == CLAIMS


def test_a_formula_with_a_stored_value_is_that_value(tmp_path):
    book = openpyxl.Workbook()
    for cell in ["Paid", 120.5, "=321/4", 9000, '=""']:
        book.active.append([cell])
    book.save(tmp_path / "bare.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "bare.xlsx") as bare,
        zipfile.ZipFile(tmp_path / "book.xlsx", "w") as stored,
    ):
        for name in bare.namelist():
            # As Excel stores them: a number, and empty text, which is no failure.
            xml = re.sub(rb"<v ?/>|<v></v>", b"<v>80.25</v>", bare.read(name), count=1)
            stored.writestr(name, xml.replace(b'<c r="A5"', b'<c r="A5" t="str"'))
    assert rq.read_column(tmp_path / "book.xlsx").tolist() == CLAIMS


@pytest.mark.parametrize("name", ["danish", "AutoClaims", "Capm", "EuStockMarkets", "hurricNamed"])
def test_real_files_are_read_whole_and_without_a_word(name):
    path = data_file(f"{name}.csv")
    assert len(rq.read_table(path)) == len(pd.read_csv(path))
