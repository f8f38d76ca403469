"""The mathematics of a fit, with no policy: drawing, marginalising, likelihoods and integrals."""
