"""The exact Markov process of N servers, and the statistics of its runs."""
