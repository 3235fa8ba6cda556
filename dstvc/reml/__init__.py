"""The restricted likelihood, its maximum and the posterior."""
