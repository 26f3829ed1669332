"""The edges of an expected band, in the order in which every result holds them."""

BAND_LABELS = ("-2 sigma", "-1 sigma", "median", "+1 sigma", "+2 sigma")
MEDIAN = BAND_LABELS.index("median")
