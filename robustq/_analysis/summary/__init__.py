"""A solution, described to a person.

`risk`, `costs` and `position` work out the figures, `wording` puts them in tables, and `summary`
shows those as text or HTML. The work is done in NumPy around the executables that `solve` and
`replicate` have already, as each further compilation would delay every command.
"""
