"""One self-contained page that explains a solution to people who will not run Python.

`findings` works out the answer and its checks, `moves` what it is sensitive to, `sliders` the
settings that the reader may try, and `curves` the pictures for each. `words` and the templates
say it all plainly, and `page` puts it together.
"""
