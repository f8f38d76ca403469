"""Finds transients: `differences` names candidates on the `cells`, and `vetting` judges them."""
