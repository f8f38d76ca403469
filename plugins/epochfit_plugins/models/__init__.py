"""Model families, and the wrappers that share or join their coefficients."""
