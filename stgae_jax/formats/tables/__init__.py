"""CSV, TSV, TXT and DAT files: wide or long, with a header or without."""
