"""Models and results as text and HTML tables."""

from fftcls.display.models import model_html, model_text
from fftcls.display.results import result_html, result_text

__all__ = ["model_html", "model_text", "result_html", "result_text"]
