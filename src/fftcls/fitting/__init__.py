"""Maximum-likelihood fits. From the top down:

- `profile_likelihood`: the test statistics of a dataset, with `fit_warnings`;
- `fit_cache`: the fits that they need, with `warm_starts` and `failures`;
- `fitter`: one fit, or many `rows` in a batch, after `identifiability` has checked the model;
- `minima` and `trial_starts`: from one minimum to the lowest;
- `local_fit`, `newton`, `line_search`, `bounds` and `kinks`: from a start to the nearest minimum;
- `objective`, `quadratic` and `linear_systems`: -ln L, its derivatives and their linear algebra.
"""
