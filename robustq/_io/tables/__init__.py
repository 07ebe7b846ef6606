"""Reading numbers from CSV files and workbooks."""
