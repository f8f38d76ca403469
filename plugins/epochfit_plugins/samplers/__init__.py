"""Ways to turn a posterior into weighted samples and an evidence."""
