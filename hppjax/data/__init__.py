"""The table of series, histories, and forecasts made from them."""
