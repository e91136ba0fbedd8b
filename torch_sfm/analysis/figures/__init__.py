"""Figures, each with the numbers behind it. Series differ in marker and dash, so they read in grey."""
