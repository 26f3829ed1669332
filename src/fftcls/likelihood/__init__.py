"""A model compiled to arrays. `compiled.Likelihood` is the way in.

- `terms`: the Poisson terms and the constraints; `priors` and `sampling`: random draws from them;
- `layout`, `block` and `grid`: how channels and parameters are arranged, and the yields;
- `factors`, `morphs`, `per_bin`, `correlated`, `interpolation`, `chain_rule`: the parts of a yield;
- `derivatives`, `template_jacobian` and `wall`: the gradient and Hessian;
- `template_floors`: the kinks that they leave out;
- `sparse_hessian`: the same for huge cards;
- `nonlinear`: the parameters that can have two minima.
"""
