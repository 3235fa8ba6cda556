"""What a fit gives back: fields, tables, pictures and stores."""
