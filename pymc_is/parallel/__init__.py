"""Run a call's work on threads, forks or an executor, with the same result on any."""
