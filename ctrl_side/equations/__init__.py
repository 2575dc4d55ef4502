"""Systems as frozen data: coefficients, signals, and models derived from them."""
