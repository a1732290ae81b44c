"""Tables as people and programs write them. A reader makes a `Grid`, and `filling` turns that into typed rows.

Delimited text and worksheets go through `rows`, `structure` and `body`. `detection` says what type a column has,
with the help of `dates`, `units` and `personal`.
"""
