"""Each operator's quirks, in synthetic files of a few rows."""

import datetime as dt
import json

import pytest

from tests.series_files import rows_read, steps, workbook

ENTSOE = '"MTU (CET/CEST)","Price [EUR/MWh]","Currency","BZN|XX"\n'
NORD_POOL = "Elspot Prices in DKK/MWh;;;\nData was last updated 10-01-2031;;;\n;Hours;DK1;Tromsø\n"
NYISO = "Time Stamp,Name,PTID,LBMP ($/MWHr)\n"
ERCOT = "Delivery Date,Hour Ending,Repeated Hour Flag,Settlement Point,Settlement Point Price\n"
SMARD = "\ufeffDatum von;Datum bis;Wind [MWh] Originalauflösungen\n"
ELEXON = "Settlement Date,Settlement Period,Price(£/MWh)\n"


def lines(header, *rows):
    return header + "\n".join(rows)


# Each: the file, the options, and the first UTC time, step and values that it holds.
CASES = {
    "ENTSO-E, a blank row for the skipped hour": (
        lines(
            ENTSOE,
            '"31.03.2030 01:00 - 31.03.2030 02:00","1.5","EUR"',
            '"31.03.2030 02:00 - 31.03.2030 03:00","",""',
            '"31.03.2030 03:00 - 31.03.2030 04:00","N/A","EUR"',
            '"31.03.2030 04:00 - 31.03.2030 05:00","3","EUR"',
        ),
        {"column": "Price [EUR/MWh]"},
        ("2030-03-31 00:00", 60, [1.5, None, 3]),
    ),
    "ENTSO-E, the repeated hour unmarked": (
        lines(
            ENTSOE,
            *(
                f'"27.10.2030 02:{start} - 27.10.2030 {end}","{value}","EUR"'
                for value, (start, end) in enumerate([("00", "02:30"), ("30", "03:00")] * 2)
            ),
        ),
        {"column": "price"},
        ("2030-10-27 00:00", 30, [0, 1, 2, 3]),
    ),
    "ENTSO-E, the repeated hour marked, and two auctions": (
        """
        MTU (CET/CEST),Sequence,Price (EUR/MWh),Intraday Period (CET/CEST)
        27/10/2030 01:00:00 - 27/10/2030 02:00:00 (CEST),S 1,1,
        27/10/2030 02:00:00 (CET) - 27/10/2030 03:00:00,S 1,3,
        27/10/2030 02:00:00 (CEST) - 27/10/2030 02:00:00 (CET),S 1,2,
        27/10/2030 02:00:00 (CEST) - 27/10/2030 02:00:00 (CET),S 2,9,
        """,
        {"column": "Price (EUR/MWh)", "where": {"sequence": "s 1"}},
        ("2030-10-26 23:00", 60, [1, 2, 3]),
    ),
    "ENTSO-E, the zone in each cell, CET all summer": (
        """
        Area,MTU,Wind [MW]
        BZN|XX,01.07.2030 00:00 - 01.07.2030 01:00 (CET),n/e
        BZN|XX,01.07.2030 01:00 - 01.07.2030 02:00 (CET),7
        """,
        {},
        ("2030-06-30 22:00", 60, [None, 7]),
    ),
    "ENTSO-E, eastern time and repeated names": (
        """
        Imbalance settlement period EET/EEST,+ Price,- Price,Status,Status
        01/02/2030 00:00 - 01/02/2030 00:15,1,2,Final,Final
        01/02/2030 00:15 - 01/02/2030 00:30,3,-,Final,Final
        """,
        {"column": "- price"},
        ("2030-01-31 22:00", 15, [2, None]),
    ),
    "Energinet, newest first with two time columns": (
        """
        HourDK;HourUTC;PriceArea;SpotPriceEUR
        2030-10-27 02:00:00;2030-10-27 01:00:00;DK1;2,500000
        2030-10-27 02:00:00;2030-10-27 00:00:00;DK1;-1,250000
        """,
        {"column": "SpotPriceEUR", "timezone": "Europe/Copenhagen"},
        ("2030-10-27 00:00", 60, [-1.25, 2.5]),
    ),
    "Energinet, local time alone": (
        "HourDK;Price\n2030-10-27 03:00;3\n2030-10-27 02:00;2\n2030-10-27 02:00;1",
        {},
        ("2030-10-27 00:00", 60, [1, 2, 3]),
    ),
    "Energinet, JSON with the time of publication": (
        json.dumps(
            {
                "total": 2,
                "records": [
                    {
                        "TimestampUTC": "2030-01-01T07:51:12",
                        "Minutes5UTC": f"2030-01-01T09:{minute:02}:00",
                        "PriceArea": "DK1",
                        "Forecast": value,
                    }
                    for minute, value in ((5, None), (0, 1.125))
                ],
            }
        ),
        {"column": "Forecast"},
        ("2030-01-01 09:00", 5, [1.125, None]),
    ),
    "Nord Pool, in Mac Roman with non-breaking spaces": (
        lines(
            NORD_POOL, "01/02/2030;23\xa0-\xa000;1;1\xa0022,5", "02/02/2030;00\xa0-\xa001;2;3"
        ).encode("mac_roman"),
        {"column": "Tromsø"},
        ("2030-02-01 22:00", 60, [1022.5, 3]),
    ),
    "Nord Pool, a workbook with two header rows": (
        workbook(
            {
                "Sheet": [
                    ["Regulating prices in DKK/MWh"],
                    ["", "", "DK1", "", "DK2"],
                    ["", "Hours", "Up", "Down", "Up", "Down"],
                    [dt.date(2030, 1, 2), "00 - 01", 1, 2.125, 3, 4],
                    [dt.date(2030, 1, 2), "01 - 02", 5, 6.375, 7, 8],
                ]
            }
        ),
        {"column": "DK1 Down"},
        ("2030-01-01 23:00", 60, [2.125, 6.375]),
    ),
    "Nord Pool, HTML with merged cells": (
        """
        <html><body><table><tr><td colspan="4">Data was last updated 11-01-2031</td></tr>
        <tr><td rowspan=2></td><td rowspan=2>Hours<td colspan=2>DK1</tr><tr><td>Up<td>Down
        <tr><td>01-02-2030</td><td>00&nbsp;-&nbsp;01</td><td>1</td><td><b>2,5</b></td></tr>
        <tr><td>01-02-2030</td><td>01&nbsp;-&nbsp;02</td><td>3</td><td>4</td></tr></table>
        """,
        {"column": "DK1 Down"},
        ("2030-01-31 23:00", 60, [2.5, 4]),
    ),
    "Nord Pool, the data portal": (
        """
        Delivery Start (CET);Delivery End (CET);SE3 Price (EUR)
        01.07.2030 00:00:00;01.07.2030 00:15:00;1.5
        01.07.2030 00:15:00;01.07.2030 00:30:00;2
        """,
        {},
        ("2030-06-30 22:00", 15, [1.5, 2]),
    ),
    "Elexon, 50 periods": (
        lines(ELEXON, "27/10/2030,49.0,1", "27/10/2030,50.0,2", "28/10/2030,1.0,3"),
        {},
        ("2030-10-27 23:00", 30, [1, 2, 3]),
    ),
    "Elexon, 46 periods": (
        lines(ELEXON, "31/03/2030,46,1", "31/03/2030,47,", "01/04/2030,1,2"),
        {},
        ("2030-03-31 22:30", 30, [1, 2]),
    ),
    "NYISO day-ahead, stamped at the start": (
        lines(NYISO, *(f"11/03/2030 0{h}:00,A,1,{v}" for v, h in enumerate([0, 1, 1, 2]))),
        {"column": "LBMP"},
        ("2030-11-03 04:00", 60, [0, 1, 2, 3]),
    ),
    "NYISO real-time, stamped at the end, in spring": (
        lines(
            NYISO,
            *(f"03/10/2030 {t}:00,A,1,{v}" for v, t in enumerate(["01:55", "03:00", "03:05"])),
        ),
        {"column": "LBMP"},
        ("2030-03-10 06:50", 5, [0, 1, 2]),
    ),
    "NYISO, the zone in a column": (
        """
        Time Stamp,Time Zone,Fuel Category,Gen MW
        11/03/2030 01:00:00,EST,Wind,2
        11/03/2030 01:55:00,EDT,Wind,1
        """,
        {},
        ("2030-11-03 05:50", 5, [1, 2]),
    ),
    "ERCOT, a repeat flag": (
        lines(ERCOT, "11/03/2030,02:00,Y,A,3", "11/03/2030,01:00,N,A,1", "11/03/2030,02:00,N,A,2"),
        {},
        ("2030-11-03 05:00", 60, [1, 2, 3]),
    ),
    "ERCOT, an hour that ends at a skipped time": (
        lines(ERCOT, *(f"03/10/2030,0{hour}:00,N,A,{hour}" for hour in (1, 2, 4, 5))),
        {},
        ("2030-03-10 06:00", 60, [1, 2, 4, 5]),
    ),
    "ERCOT, the same with no value in that hour": (
        lines(ERCOT, *(f"03/10/2030,0{h}:00,N,A,{v}" for h, v in ((1, 1), (2, ""), (4, 3)))),
        {},
        ("2030-03-10 06:00", 60, [1, None, 3]),
    ),
    "ERCOT, a sheet for each month": (
        workbook(
            {
                "Jan": [ERCOT.strip().split(","), ["01/31/2030", "24:00", "N", "A", 1]],
                "Feb": [ERCOT.strip().split(","), ["02/01/2030", "01:00", "N", "A", "1,022.5"]],
                "Notes": [["Prices are final."]],
            }
        ),
        {},
        ("2030-02-01 05:00", 60, [1, 1022.5]),
    ),
    "ERCOT, intervals within an hour": (
        """
        DeliveryDate,DeliveryHour,DeliveryInterval,SettlementPointPrice,DSTFlag
        11/03/2030,2,4,1,N
        11/03/2030,2,1,2,Y
        """,
        {},
        ("2030-11-03 06:45", 15, [1, 2]),
    ),
    "AEMO, at UTC+10 in its summer": (
        "REGION,SETTLEMENTDATE,RRP\nX1,2030/01/01 23:55:00,1\nX1,2030/01/02 00:00:00,2",
        {},
        ("2030-01-01 13:50", 5, [1, 2]),
    ),
    "AEMO, an archive's framing rows": (
        """
        C,ARCHIVE,PRICE,AEMO,PUBLIC,2030/02/07,14:10:23,7
        I,DISPATCH,PRICE,5,SETTLEMENTDATE,REGIONID,RRP,LASTCHANGED
        D,DISPATCH,PRICE,5,"2030/01/01 00:30:00",X1,1,"2030/01/01 00:25:02"
        D,DISPATCH,PRICE,5,"2030/01/01 01:00:00",X1,2,"2030/01/01 00:55:03"
        C,"END OF REPORT",5
        """,
        {"column": "RRP"},
        ("2029-12-31 14:00", 30, [1, 2]),
    ),
    "SMARD, a wrong end in spring, and thousands": (
        lines(
            SMARD,
            "31.03.2030 01:00;30.03.2030 02:00;1.022",
            "31.03.2030 03:00;31.03.2030 04:00;-",
            "31.03.2030 04:00;31.03.2030 05:00;987",
        ),
        {},
        ("2030-03-31 00:00", 60, [1022, None, 987]),
    ),
    "SMARD, in English": (
        """
        Start date;End date;Wind [MWh] Calculated resolutions
        Jul 1, 2030 12:00 AM;Jul 1, 2030 1:00 AM;1,022
        Jul 1, 2030 1:00 AM;Jul 1, 2030 2:00 AM;987
        """,
        {},
        ("2030-06-30 22:00", 60, [1022, 987]),
    ),
    "SMARD, the date apart": (
        "Datum;Anfang;Ende;Wind Offshore [MWh]\n01.02.2030;00:00;00:15;1\n01.02.2030;00:15;00:30;2",
        {},
        ("2030-01-31 23:00", 15, [1, 2]),
    ),
    "Elia, nested records": (
        json.dumps(
            [
                {"fields": {"datetime": f"2030-01-01T01:{m}:00+01:00", "region": r, "measured": v}}
                for m, r, v in (("00", "A", 1), ("00", "B", 9), ("15", "A", 2))
            ]
        ),
        {"column": "measured", "where": {"region": "A"}},
        ("2030-01-01 00:00", 15, [1, 2]),
    ),
    "Open Power System Data": (
        """
        utc_timestamp,cet_cest_timestamp,XX_onshore,XX_offshore
        2030-01-01T00:00:00Z,2030-01-01T01:00:00+0100,1,2
        2030-01-01T01:00:00Z,2030-01-01T02:00:00+0100,3,
        """,
        {"column": ["XX_onshore", "XX_offshore"]},
        ("2030-01-01 00:00", 60, [3, None]),
    ),
    "renewables.ninja, under comments": (
        """
        # Renewables.ninja, synthetic - 55.000, 13.000
        # {"units": {"time": "UTC", "electricity": "kW"}, "params": {"from": "2030-01-01"}}
        time,local_time,electricity
        2030-01-01 00:00,2030-01-01 01:00,588.124
        2030-01-01 01:00,2030-01-01 02:00,593.337
        """,
        {},
        ("2030-01-01 00:00", 60, [588.124, 593.337]),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_layout_tells_its_clock(tmp_path, case):
    content, options, expected = CASES[case]
    assert rows_read(tmp_path / "file.xls", content, **options) == steps(*expected)


def test_an_extra_stamp_in_the_second_pass_of_the_repeated_hour(tmp_path):
    clocks = [f"01:{minute:02}:00" for minute in range(0, 60, 5)] * 2
    clocks.insert(14, "01:07:48")
    text = lines(NYISO, *(f"11/03/2030 {clock},A,1,{i}" for i, clock in enumerate(clocks)))
    times, values = zip(*rows_read(tmp_path / "file", text, "LBMP"), strict=True)
    assert values == tuple(range(25))
    assert [f"{time:%H:%M:%S}" for time in times[13:17]] == [
        *("06:00:00", "06:05:00", "06:07:48", "06:10:00")
    ]


def test_a_step_that_changes_under_end_stamps(tmp_path):
    ends = [*steps("2030-01-01 20:30", 30, range(8)), *steps("2030-01-02 00:05", 5, range(8))]
    text = lines("REGION,SETTLEMENTDATE,RRP\n", *(f"X,{t:%Y/%m/%d %H:%M},{v}" for t, v in ends))
    starts = [*steps("2030-01-01 10:00", 30, range(8)), *steps("2030-01-01 14:00", 5, range(8))]
    assert rows_read(tmp_path / "file", text) == starts
