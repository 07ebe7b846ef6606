"""What a problem is made of. Nothing here knows a solver."""
