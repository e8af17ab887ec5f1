"""Figures, tables and files, for stores, single matrices and the limit."""
