"""The steps of `policy`. Each hands a task to one or two methods, and returns what they found."""
