"""Former import path."""

from scfe_dolfinx.duality.primal_dual import PrimalDual

Solutions = PrimalDual
