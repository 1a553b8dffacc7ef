"""The equation -div(a grad u) + c u = f: its terms, residuals, fluxes, bound and duals."""
