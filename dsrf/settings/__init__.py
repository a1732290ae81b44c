"""Typed settings: each is declared once, as a field of a frozen dataclass beside the code that uses it."""

from dsrf.settings.fields import Count, Fraction, NonNegative, Positive, Seed, Several, added, per_input, settings, tag
from dsrf.settings.parsing import Record, differences, parse, to_table
from dsrf.settings.records import from_record, to_record
