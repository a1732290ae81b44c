"""Tables with typed columns.

Each column is the sum of a few `variables`, which are what the flow learns. `relations` that held in every training
row are not left to the flow: decoding enforces them. `fitting` finds both, and `space` puts them together.
"""

from dsrf.models.spaces.table.fitting import fit_table
from dsrf.models.spaces.table.space import Table
from dsrf.models.spaces.table.variables import ONE_HOT
