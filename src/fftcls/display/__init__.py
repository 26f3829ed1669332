"""Models and results as text and HTML tables."""

from fftcls.display.results import result_html, result_text

__all__ = ["result_html", "result_text"]
