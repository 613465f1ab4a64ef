"""Multiple shooting: nodes, integrators, matching conditions and sensitivities."""
