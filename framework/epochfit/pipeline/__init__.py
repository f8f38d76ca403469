"""Runs a job's batches on workers and collects them in the output folder."""
