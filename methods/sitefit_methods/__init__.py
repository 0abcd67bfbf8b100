"""Formulas and statistical methods, each as a site half and a solver half. No I/O. Private."""
