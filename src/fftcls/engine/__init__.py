"""Distributions of sums of Poisson counts, by Fourier transform. Arrays only."""
