"""Quotes, and the reading and cleaning of option chains."""
