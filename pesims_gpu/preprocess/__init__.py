"""What is learnt of a stack before any method runs: its damage, its noise, its drift and its spectra."""
