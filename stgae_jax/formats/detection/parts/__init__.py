"""Finding the hands and bodies among a recording's points."""
