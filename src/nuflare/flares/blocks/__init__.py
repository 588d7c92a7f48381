"""Flux of any shape: the best partition into blocks of constant flux, and light curves in given bins."""
