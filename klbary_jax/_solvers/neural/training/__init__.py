"""Fitting it: a pilot run, a plan, batches of paths, and the steps of the network and of eta."""
