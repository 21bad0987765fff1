"""How well each policy keeps modules near walkers, with the radio model, noisy GPS and slow links."""
