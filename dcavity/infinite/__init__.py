"""An ensemble in the limit N → ∞."""

from dcavity.infinite.populations import population_cost, refusal, solve_population

__all__ = ["population_cost", "refusal", "solve_population"]
