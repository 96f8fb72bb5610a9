"""Ways to lead a proposal or Markov chains to where an event holds."""
