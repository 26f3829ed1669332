"""The distribution of a weighted sum of Poisson counts, by Fourier transform. Arrays only.

A tail probability is found in these steps. docs/transform.md has the same path with its formulae.

1. `simple_hypotheses` writes ln Q as a `compound_poisson` sum. `infinite_weights` sets apart the
   events that only one hypothesis can produce.
2. `tilt` moves the point of interest into the bulk of the distribution.
3. `planning` chooses how to hold the tilted `distribution`: as a `fourier_series`, whose
   coefficients come from `transform`; as a `discrete` list from `enumeration`; as
   `clusters`; or as a `composite` of those. `recurrences` estimates what a series cannot see.
4. `tails` undoes the tilt, and repeats step 3 with more `effort` until the error is small enough.
5. For expected results, `quantiles` and `crossing` find the point first. For a plot,
   `bin_probabilities` gives the whole distribution.

Arrays have a leading axis of *rows*, so that many sums are done in one pass: the draws of the
hybrid method, or the points of a scan. A single test has one row, for which `per_row` lets the
same formulae run on plain numbers.

Each constant says where it comes from. A *derived* one follows from a formula, or from the limits
of floating point. A *calibrated* one was set by trial. No calibrated constant corrects a result:
it steers the effort, or scales the error estimate, which the tests hold against brute force.
"""
