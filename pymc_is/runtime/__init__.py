"""What a call needs of the process: fallbacks, locks, forks, the machine's limits and progress."""
