"""Reading a sweep: NumPy arrays in, rankings, tables, pictures and files out."""
