"""An ARIMA in one call: its likelihood, the search for its maximum, and the choice of orders."""
