"""A model compiled to arrays: yields, derivatives, fits and priors."""
