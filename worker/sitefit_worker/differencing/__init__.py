"""Tells how two extracts, and what their studies sum, differ, without keeping either's rows."""
