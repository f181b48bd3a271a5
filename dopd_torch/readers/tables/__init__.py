"""From a path to named columns of text or numbers, for every reader."""
