"""What is fitted: windows, margins, the regional copula, and likelihoods."""
