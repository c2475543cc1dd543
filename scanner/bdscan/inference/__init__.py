"""From statistics to p-values, in numpy and scipy alone."""
