"""Reading quotes from files and data frames, as vendors, spreadsheets and people write them."""
