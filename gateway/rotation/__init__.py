"""Keeps the store and the master key together, and moves the store from one key to the next."""
