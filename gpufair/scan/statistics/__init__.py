"""The log-likelihood ratios: Bernoulli and multinomial in `classes`, and `normal` for scores."""
