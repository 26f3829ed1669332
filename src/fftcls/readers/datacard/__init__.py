"""Combine datacards: `header` and `body` parse the text into a `Card`, `build` interprets it."""
