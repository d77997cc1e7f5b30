"""Results for people to read: text tables, figures, and a web page of before and after."""
