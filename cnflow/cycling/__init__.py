"""Cycles and their drift: arrays in, arrays out."""
