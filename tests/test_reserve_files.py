"""Reserves' series in files: their units, their blocks, and columns that only look like them."""

import numpy as np
import polars as pl
import pytest

import hppjax as hpp
from hppjax.scenarios.drawing import prepare
from tests.histories import local_times, random_history
from tests.reserves import with_prices

MARKET = hpp.Market.preset("de", reserves=["fcr"])
HISTORY = with_prices(random_history(days=4), MARKET)  # across a clock change
PRICE = np.abs(HISTORY.fcr_price)
TIME = pl.Series("time", HISTORY.time).dt.replace_time_zone("UTC")
IS_FIRST = np.array([time.hour % 4 == 0 for time in local_times(HISTORY)])


def frame(**columns):
    main = {"time": TIME, "spot_price (EUR/MWh)": HISTORY.spot_price}
    return pl.DataFrame(main | columns, nan_to_null=True)


@pytest.mark.parametrize(
    "header",
    [
        *("fcr_price", "FCR Price", "FcrPrice", "fcr_price (EUR/MW)", "fcr_price (EUR/MW)/h"),
        *("fcr_price [€/MW/h]", "fcr_price EUR/MWh", "fcr_price (EUR per MW per hour)"),
        "fcr_price (EUR/MW/day-ahead)",
    ],
)
def test_a_price_per_mw_and_hour_is_read_as_it_is(header):
    history = hpp.read_history(frame(**{header: PRICE}))
    np.testing.assert_array_equal(history.fcr_price, PRICE)
    assert not history.notices


@pytest.mark.parametrize(
    ("header", "values", "scale"),
    [
        ("fcr_price (EUR/MW/4h)", 4 * PRICE, 0.25),
        ("fcr_price (EUR/MW per block)", 4 * PRICE, 0.25),
        ("fcr_price_per_block", 4 * PRICE, 0.25),
        ("fcr_price [EUR/MW-day]", 24 * PRICE, 0.0416667),
        ("fcr_price [EUR/MW/15 min]", PRICE / 4, 4),
        ("fcr_price [EUR/kW/h]", PRICE / 1000, 1000),
        ("fcr_price [EUR/MW]", np.where(IS_FIRST, 4 * PRICE, np.nan), 0.25),
        ("fcr_price", np.where(IS_FIRST, 4 * PRICE, 0), 0.25),
    ],
)
def test_another_price_is_refused_once_it_is_sold_and_the_named_scale_mends_it(
    header, values, scale
):
    table, fix = frame(**{header: values}), rf"per MW and hour.*scale = {scale}\b"
    history = hpp.read_history(table)
    assert history.fcr_price is None
    with pytest.raises(hpp.InputError, match=f"sells fcr.*{fix}"):
        prepare(history, MARKET)
    with pytest.raises(hpp.InputError, match=fix):
        hpp.read_history(table, fcr_price=hpp.Source())
    mended = hpp.read_history(table, fcr_price=hpp.Source(scale=scale))
    np.testing.assert_allclose(mended.fcr_price, PRICE, 1e-6)


def test_a_source_may_have_a_row_for_each_block():
    columns = {"[EUR/MW]": 4 * PRICE, "[(EUR/MW)/h]": PRICE, "Demand [kW]": 1000 * PRICE}
    blocks = pl.DataFrame({"time": TIME} | columns).filter(IS_FIRST)
    with pytest.raises(hpp.InputError, match="4 hours apart.*scale = 0.25"):
        hpp.read_history(frame(), fcr_price=hpp.Source(blocks, "[EUR/MW]"))
    history = hpp.read_history(
        frame(),
        fcr_price=hpp.Source(blocks, "[EUR/MW]", scale=0.25),
        afrr_up_price=hpp.Source(blocks, "[(EUR/MW)/h]"),
        fcr_market_mw=hpp.Source(blocks, "Demand [kW]"),
        step_minutes=15,
    )
    for values in (history.fcr_price, history.afrr_up_price, history.fcr_market_mw):
        np.testing.assert_allclose(values, np.repeat(PRICE, 4))


def test_activation_keeps_its_sign_and_a_price_its_currency():
    table = frame(**{"Called (%)": 50 * np.sin(PRICE), "FCR (GBP/MW/h)": PRICE})
    history = hpp.read_history(table, fcr_activation=hpp.Source(column="Called (%)", scale=0.01))
    np.testing.assert_allclose(history.fcr_activation, np.sin(PRICE) / 2)
    with pytest.raises(hpp.InputError, match="two currencies"):
        hpp.read_history(table, fcr_price=hpp.Source(column="FCR (GBP/MW/h)"))


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"gas_price": ["high"] * len(PRICE)}, "not a number"),
        ({"gas_price": np.inf * PRICE}, "not finite"),
        ({"gas_price": np.nan * PRICE}, "holds no value"),
        ({"gas_price (USD/MWh)": PRICE}, "two currencies"),
        ({"gas_price (EUR/kWh)": PRICE}, "per kW"),
        ({"gas_price (low)": PRICE, "gas_price (high)": PRICE}, "several columns"),
        ({"natural_gas_price_forecast": PRICE}, "no natural_gas_price"),
        ({"gas_market_mw": -PRICE}, "zero or more"),
        ({"gas_activation": PRICE}, "from -1"),
        ({"wear_price": PRICE}, "Ignored these columns"),
    ],
)
def test_an_unrelated_column_is_ignored_with_its_cause(columns, cause):
    history = hpp.read_history(frame(fcr_price=PRICE, **columns))
    np.testing.assert_array_equal(history.spot_price, HISTORY.spot_price)
    assert list(history.reserve_series) == ["fcr_price"]
    assert cause in " ".join(history.notices)


def test_a_slip_stays_an_error_but_a_reserves_forecast_is_none():
    for name in ("imbalanc_price", "imbala_price", "sopt_price_forecast"):
        with pytest.raises(hpp.InputError, match=f"Unknown column '{name}'"):
            hpp.read_history(frame(**{name: PRICE}))
    assert hpp.read_history(frame(rrs_price=PRICE, rrs_price_forecast=PRICE)).rrs_price_forecast[0]


@pytest.mark.parametrize("fill_gaps", [None, "previous-value"])
@pytest.mark.parametrize("has_volumes", [False, True])
def test_a_gap_closes_the_market_and_is_never_filled(fill_gaps, has_volumes):
    is_gap = np.isin(np.arange(len(PRICE)), [0, 1, 50, len(PRICE) - 1])
    volumes = {"fcr_market_mw": PRICE} if has_volumes else {}
    table = frame(fcr_price=np.where(is_gap, np.nan, PRICE), **volumes)
    history = hpp.read_history(table, fill_gaps=fill_gaps)
    np.testing.assert_array_equal(history.fcr_price, PRICE * ~is_gap)
    np.testing.assert_array_equal(history.fcr_market_mw == 0, is_gap)
    assert "Nothing trades in fcr" in history.notices[-1]
    assert ("fcr_market_mw" in prepare(history, MARKET).lacks) != has_volumes


def test_a_unit_may_have_a_row_of_its_own(tmp_path):
    header, *rows = frame(fcr_price=PRICE, fcr_market_mw=PRICE).write_csv().splitlines()
    (tmp_path / "units.csv").write_text("\n".join([header, ",,EUR,MW", *rows]))
    history = hpp.read_history(tmp_path / "units.csv")
    np.testing.assert_allclose([history.fcr_price, history.fcr_market_mw], [PRICE, PRICE])
