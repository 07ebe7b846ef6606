"""Problem files, tables and result stores."""
