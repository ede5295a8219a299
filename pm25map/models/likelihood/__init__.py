"""The classical estimators: pairwise and full censored likelihoods."""
