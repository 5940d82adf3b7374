"""Files: ensembles and observations in, analyses out."""
