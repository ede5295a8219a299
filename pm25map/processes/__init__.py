"""The spatial processes: their priors, their simulators and their chi."""
