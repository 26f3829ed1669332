"""Tests, limits and scans: what drives the fits, the adapter and the engine."""
