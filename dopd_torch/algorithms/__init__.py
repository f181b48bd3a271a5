"""Update rules, one to a file. They know no problem, no config and no file."""
