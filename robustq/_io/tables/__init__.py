"""Reading columns of numbers from the files that people have. Needs no JAX.

A file passes through these steps, which `records` runs for the functions in `reading`:

1. `delimited` or `workbooks` splits it into rows of `cells`.
2. `layout` finds the first table's rows of data, and `headings`, by `guessing`, its names.
3. `columns` picks those that are wanted, and `numerals` turns them into numbers.
4. `remarks` and `totals` leave out the rows that are no data.

What is left out or in doubt becomes a note, and each note a warning.
"""
