"""`asymptotic` and `profile` for many signals on one background, computed in step.

One test of a small model spends its time in the overhead of NumPy calls. Here each signal is one
*row* of every array, so that all share those calls. Only the plain case is covered. A row for which
anything is doubtful gets NaN, and is left to the single call, with its remedies and warnings.

`likelihood.family` makes one likelihood of the models, `row_fits` fits it, `row_tests` forms CLs,
and `row_tails` gets its tails from the engine. `inference.signal_batch` drives them.
"""
