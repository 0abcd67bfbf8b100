"""Fit one statistical model across hospitals without sharing patient rows."""
