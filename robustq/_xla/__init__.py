"""All that exists only to please the compiler."""
