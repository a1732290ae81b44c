"""Delimited text as people and spreadsheets write it: its numbers, its delimiter and its layout."""
