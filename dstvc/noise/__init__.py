"""Learning the noise: sites' levels and variances, and how large a score is by chance."""
