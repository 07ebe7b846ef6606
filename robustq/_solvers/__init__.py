"""The solvers and their result. Nothing here knows a file."""
